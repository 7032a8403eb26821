"""Model-written lists of English words that say little about a text's subject.

An index of three notes cannot tell that "fix" is a commoner word than "webhook". These lists can.
Words are compared by their stems, so one form of each is enough.
"""

# These say nothing of a subject.
_EMPTY = """
    a about above actually after again against ago ahead all almost along already also although
    always am among an and another any anybody anyone anything anyway anywhere are aren around as at
    away back be because been before behind being below between both but by came can cannot come
    could couldn d did didn do does doesn doing don done down during e each eg either else enough
    etc even ever every everybody everyone everything everywhere few for from further g gave get
    gets getting give given gives go goes going gone got great had has hasn have haven having he
    hello her here hey hi him his how however i ie if in inside instead into is isn it its itself
    just least less let lets like ll look looks lot m made make makes making many may maybe me might
    mine more most much must my need needed needs neither never no nobody nor not nothing now of off
    often ok okay on once one ones only onto or other others otherwise our ours out over own per
    perhaps please pretty put puts quite rather re really s said same say says see seem seems seen
    shall she should shouldn since so some somebody somehow someone something sometimes somewhere
    soon sorry still such sure t take taken takes than thank thanks that the their them then there
    therefore these they thing things think this those though through thus to too took two under
    unless until up upon us use used uses using ve very via vs want wanted wants was wasn way ways
    we well went were what whatever when whenever where whether which while who whole whom whose why
    will with within without won would wouldn yeah yes yet you your yours
"""
# Any task in any project may have these.
EVERYDAY = """
    add allow app bad best better bit bug bump call case change changelog check chore ci clean
    cleanup code comment commit continue correct create current deprecate deprecation doc docs
    docstring documentation error example explain fail failure feat feature file find first fix
    function good handle help implement improve issue js keep know last line lint main master md
    merge method minor miss move name new next non note old pass possible pr pre problem project
    proper pull py python readme refactor release remove review right rst run set show simple small
    src start support tell test time try ts tweak txt type typo update value version warning work
    write wrong
"""
# These are common wherever programs are discussed.
COMMON = """
    able accept access action actual adjust affect alias alternative answer api appear append
    application apply approach arg argument array ask assert assertion assume attempt attribute
    attributeerror auto automatic available avoid base basic become begin behavior behaviour big
    block body bool boolean branch break broken build built builtin byte catch cause char character
    choose clarify class clear cli client close collect com command common compare compat
    compatibility compatible complete condition config configuration configure conflict consider
    consistent const constant contain content context convert copy count cover coverage crash custom
    data date day deal debug decide declare def default define definition delete dep depend
    dependency describe description detail detect dev develop developer development dict differ
    different dir direct directory disable display document drop due duplicate early easy edit
    effect empty enable end ensure enter entry env environment equal event exact except exception
    execute exist exit expect explicit expose extend extra fall false fast field final fine finish
    flag folder follow force form format found full func general generate generic git github global
    group guide half handler happen hard helper high hit hold hook http https id idea ignore
    implementation import importerror include incorrect index info information init initial input
    insert install instance int integration interface internal introduce invalid item job key
    keyerror keyword kind large late later latest lead leave left level lib library limit link list
    live load local location log logic long longer loop lose lost low manual mark match matter mean
    mention message mode model modify module multiple mypy necessary none normal notice null number
    object obsolete open operation option optional order org original output outside override
    package page param parameter parse part patch path pattern people perform performance pick place
    plain plugin point prefer prepare present prevent previous print private process produce program
    property provide public push pytest question quick raise reach read ready real reason receive
    recent record reduce redundant ref refer reference regression regular relate rely rename replace
    repo report repository request require resolve response rest restore result return revert
    rewrite root rule runtimeerror safe save script second section select self send sent separate
    server setup share short side simplify single site size skip slow sort source space spec special
    specific specify speed standard state statement status stay stderr stdout step stop store str
    stream string structure style suggest suite switch syntax system target task team temporary text
    three throw today tool top tox true turn twice typeerror unexpected unit unknown unnecessary
    unused upgrade url usage user util utility valid validate valueerror var variable verify view
    wait warn week word workflow wrap wrapper written www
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
