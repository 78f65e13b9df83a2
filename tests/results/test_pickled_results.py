import pickle
import subprocess
import sys

import sdpflow


def test_a_pickled_result_works_in_a_fresh_process():
    result = sdpflow.power_flow("ieee13-var")
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer).tables()['voltages']))"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(result), capture_output=True, check=True)
    assert int(done.stdout) == len(result.tables()["voltages"])
