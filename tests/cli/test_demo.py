import os
import re


def test_the_demo_merges_three_nodes_and_cleans_up(processes, tmp_path):
    (tmp_path / "temp").mkdir()
    environment = os.environ | {"TMPDIR": str(tmp_path / "temp")}
    demo = processes.start(tmp_path / "unused", "demo", env=environment)
    try:
        shown, errors = demo.communicate(timeout=100)
    finally:
        demo.terminate()  # on which it stops its own nodes
        demo.wait()
    assert (demo.returncode, errors) == (0, "")
    context = shown.partition("meshnode context")[2]
    assert all(each in context for each in ("signed tokens", "must stay bounded", "test_login"))
    digests = re.findall(r"\b[0-9a-f]{64}\b", shown)
    assert (len(digests), len(set(digests))) == (3, 1)
    assert "\x1b" not in shown
    assert not os.listdir(tmp_path / "temp")
