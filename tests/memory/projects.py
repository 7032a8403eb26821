"""A git repository in the current folder, and JUnit reports about it."""

from pathlib import Path
from xml.sax.saxutils import quoteattr

from meshnode.base import git, times


def run_git(*arguments):
    return git.run(Path.cwd(), "-c", "user.name=t", "-c", "user.email=t@example.com", *arguments)


def change(*files):
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("a") as stream:
            stream.write(f"# {file}\n")


def commit_change(*files, message="Change"):
    change(*files)
    run_git("add", "--", *files)
    run_git("commit", "-m", message)


def start_project():
    """Its last commit changes src/auth.py."""
    run_git("init", "-b", "main")
    commit_change("src/auth.py", "src/cart.py", "pom.xml")
    commit_change("src/auth.py")


def report(failed=(), passed=(), at=None, error="assert 1 == 2", seconds=1):
    stamp = f' timestamp="{times.format_time(at)}"' if at else ""
    failure = f"<failure message={quoteattr(error)}/>"
    cases = [f"<testcase name={quoteattr(name)}>{failure}</testcase>" for name in failed]
    cases += [f"<testcase name={quoteattr(name)}/>" for name in passed]
    return f'<testsuite time="{seconds}"{stamp}>{"".join(cases)}</testsuite>'.encode()
