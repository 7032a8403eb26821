"""Posts each CI failure, from any node, on the board `builds`. Install it on one node."""

from datetime import timedelta

from meshnode.heartbeat import Beat, Impulse, enzyme


@enzyme("/log/ci/run/failed", everywhere=True)
def announce_failure(beat: Beat, impulse: Impulse) -> None:
    failure = beat.event(impulse.name)
    if failure.data and not failure.private:
        task, files = failure.data["task"], ", ".join(failure.data["files"][:5])
        text = f"{task} fails for {failure.author}, after a change to {files or 'no file'}"
        beat.mail.post("builds", text, ttl=timedelta(days=2))
