import subprocess
import sys

import pytest

from jaxsym._files import write_atomically

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs flock")

SLOW_SAVE = """
import sys
from jaxsym._files import write_atomically

def chunks():
    print("writing", flush=True)
    yield sys.stdin.buffer.readline()

write_atomically(sys.argv[1], chunks())
"""


@pytest.mark.slow
@pytest.mark.parametrize("killed", [False, True])
def test_a_save_removes_the_draft_of_a_killed_save_and_not_of_a_live_one(tmp_path, killed):
    path, pipes = tmp_path / "c[1].jaxsym", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SLOW_SAVE, path], **pipes) as other:
        other.stdout.readline()
        assert len(list(tmp_path.glob(".*.part"))) == 1
        if killed:
            other.kill()
            other.wait()
        write_atomically(path, [b"ours"])
        if not killed:
            other.communicate(b"theirs\n")
            assert other.returncode == 0
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == (b"ours" if killed else b"theirs\n")


def test_a_failed_save_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_atomically(path, (bytes(1 // k) for k in (1, 0)))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
