"""Short ways to write occurrences, and to read a context."""

from datetime import UTC, datetime, timedelta

START = datetime(2026, 3, 1, tzinfo=UTC)


def day(number):
    return START + timedelta(days=number)


def occurrence(type_, at=START, **data):
    return {"type": type_, "at": at.isoformat(), "data": data}


def commit(*files, at=START, message="change"):
    return occurrence("vcs.commit", at, message=message, files=list(files))


def failed(file="a.py", at=START, **more):
    return occurrence("ci.run.failed", at, task="test", files=[file], **more)


def passed(file="a.py", at=START):
    return occurrence("ci.run.passed", at, task="test", files=[file])


def learning(text, subject="a.py", at=START, **more):
    return occurrence("context.learning", at, subject=subject, text=text, **more)


def weights(node, name="a.py", **options):
    """The weight of each relationship, by its target."""
    return {each.target: each.weight for each in node.memory.context(name, **options).relationships}
