"""Model-labelled lists of English words that say little about a text's subject.

An index of three notes cannot tell that "fix" is a commoner word than "webhook". These lists can.
Words are compared by their stems, so one form of each is enough.
"""

# These say nothing of a subject.
_EMPTY = """
    a about above actually after again against ago ahead all almost along already also although
    always am among an and another any anybody anymore anyone anything anyway anywhere are aren
    around as at away back be because been before behind being below between both but by came can
    cannot come correctly could couldn couple d did didn directly do does doesn doing don done down
    during e each eg either else enough etc even ever every everybody everyone everything everywhere
    explicitly few for from further g gave get gets getting give given gives go goes going gone got
    great had has hasn have haven having he hello her here hey hi him his how however i ie if in
    inside instead into is isn it its itself just least less let lets like ll look looks lot m made
    make makes making many may maybe me might mine more most much must my myself need needed needs
    neither never nice no nobody nor not nothing now of off often ok okay on once one ones only onto
    or other others otherwise our ours out over own per perhaps please pretty properly put puts
    quite rather re really rid s said same say says see seem seems seen shall she should shouldn
    since so some somebody somehow someone something sometimes somewhere soon sorry still stuff such
    sure t take taken takes than thank thanks that the their them then there therefore these they
    thing things think this those though through thus to too took two under unless until up upon us
    use used useful uses using various ve very via vs want wanted wants was wasn way ways we well
    went were what whatever when whenever where whether which while who whole whom whose why will
    with within without won would wouldn yeah yes yet you your yours
"""
# Any task in any project may have these.
EVERYDAY = """
    add added allow app bad best better bit bug bugfix bump call case change changelog check chore
    ci clean cleanup code comment commit continue correct create current deprecate deprecation doc
    docs docstring documentation error example explain fail failure feat feature file find first fix
    fixup function good handle help implement improve issue js keep know last line lint main master
    md merge method minor miss move name new next non note old pass possible pr pre problem project
    proper pull py python readme refactor release remove review right rst run set show simple small
    src start support tell test time try ts tweak txt type typo update value version warning work
    write wrong
"""
# These are frequent wherever programs are discussed.
FREQUENT = """
    action api arg argument attribute author avoid broken build clarify close command compat config
    contribute debug default dep dependency dir directory disable drop empty exception format github
    hook http https ignore import include info initial install link list local log match mention
    message mode module none number object option order output package page parameter parse patch
    path prepare print pytest python2 python3 raise reference rename replace request require return
    revert script section setup simplify string style syntax text travis user
"""
# These are less so.
COMMON = """
    able absolute accept access actual adapt additional adjust affect alias alternative annotate
    answer appear append application apply approach appveyor array ask assert assertion assume
    attempt attr attributeerror auto automatic available badge base basic become begin behavior
    behaviour big block body bool boolean branch break bring built builtin byte callable capture
    catch cause char character choose class clear cli client collect color com common compare
    compatibility compatible complete condition configuration configure conflict consider consistent
    console const constant contain content context convert copy core count cover coverage crash
    custom data date day dead deal decide declare def define definition delete depend describe
    description detail detect dev develop developer development dict differ different direct display
    document double due duplicate early easy edit effect enable encode end ensure enter entry env
    environment equal event exact except exclude execute exist exit expand expect explicit expose
    extend external extra extract fall fallback false faq fast field filename filter final fine
    finish flag flake8 folder follow force form found full func general generate generic getattr git
    gitignore global grammar group guide hack half handler happen hard helper high hit hold hub id
    idea impl implementation importerror incorrect increase index indicate information ini init
    inline input insert instance instruction int integration interface internal introduce invalid io
    item iter job key keyerror keyword kind kwargs large late later latest lead leave left level lib
    library license limit literal live load location logic long longer lookup loop lose lost low
    manage manual map mark matter max mean minimal mistake mix mock model modify multi multiple mypy
    necessary nest newline normal notice null obsolete open operation optimize optional org original
    os outdated outside override param parent part partial pattern people perform performance pick
    pip pkg place plain platform plugin point prefer prefix present preserve prevent previous
    private process produce program property provide public push py2 py3 pypy question quick reach
    read ready real reason receive recent recommend record reduce redundant ref refer regression
    regular relate relative rely remain repo report repository repr resolve respect response rest
    restore result rework rewrite root ruff rule runner runtimeerror safe save second select self
    send sent separate sequence server sh share short side single site size skip slow sort source
    space spec special specific specify speed spell sphinx split standard state statement status
    stay std stderr stdout step stop store str stream strict structure subclass suggest suite switch
    sys system target task team temporary terminal three throw today todo toml tool top tox treat
    trivial true tuple turn twice typeerror unexpected unicode unit unittest unknown unnecessary
    unused upgrade url usage util utility valid validate valueerror var variable verify view wait
    warn week whitespace windows word workaround workflow wrap wrapper written www yml
"""
# The wording that unrelated errors share.
OF_ERRORS = """
    abort aborted actual arg argument assert assertion assertionerror attribute attributeerror bash
    build call callable cannot caused code command compilation compile core declared defined denied
    dict directory dumped elifecycle enoent equal err errno error exception exist exit expect fail
    failure false fatal fault file filenotfounderror find found function got
    illegalargumentexception illegalstateexception import importerror index indexerror int invalid
    iterable java key keyerror lang last left length line list localhost main missing module
    modulenotfounderror name nameerror nil non none nonetype npm null nullpointerexception number
    object occurred operation oserror panic panicked permission permissionerror positional process
    property range reading received recent referenceerror required result return right run runtime
    runtimeerror runtimeexception segmentation sh status stderr str string subscriptable syntax
    syntaxerror test thread time timeout timeouterror token traceback true type typeerror unable
    uncaught undefined unexpected unhandled unknown value valueerror warning wrong zero
"""

EMPTY = frozenset(_EMPTY.split())
