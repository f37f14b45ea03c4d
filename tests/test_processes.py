import subprocess
import sys

from rtctl.processes import start_detached


def test_a_childs_pipes_are_out_of_a_librarys_reach():
    child = (
        "import sys; from rtctl.processes import take_standard_streams; incoming, outgoing = take_standard_streams(); "
        "print('a banner', repr(sys.stdin.read()), flush=True); outgoing.write(incoming.read())"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    answer, printed = start_detached([sys.executable, "-c", child], **pipes).communicate(b"orders", timeout=60)
    assert (answer, printed.strip()) == (b"orders", b"a banner ''")
