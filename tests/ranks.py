import os
import subprocess
import sys


def run_on_two_ranks(module, folder):
    """They meet through a file in `folder`, and talk over loopback. Each gets the folder and its rank as arguments."""
    shared = os.environ | {"WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", module, str(folder), rank], env=shared | {"RANK": rank, "LOCAL_RANK": rank}
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
