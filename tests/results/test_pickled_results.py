import json
import pickle
import subprocess
import sys
from pathlib import Path

import sdpflow


def test_a_pickled_result_works_in_a_fresh_process():
    result = sdpflow.power_flow("ieee13-var")
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer).tables()['voltages']))"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(result), capture_output=True, check=True)
    assert int(done.stdout) == len(result.tables()["voltages"])


def test_every_result_and_every_result_within_one_is_of_a_public_class(tmp_path):
    study = sdpflow.load(Path(__file__).parents[1] / "formats" / "0.2.0" / "study.toml")
    compared, sited = sdpflow.compare(study, models=["linear"]), sdpflow.site(study)
    (tmp_path / "site.json").write_text(json.dumps(sited.to_dict()))
    assert type(compared) is sdpflow.CompareResult and type(sited) is sdpflow.SiteResult
    copied = pickle.loads(pickle.dumps(compared))
    for solved in (copied.results["sdp"], sited.best, sdpflow.load_result(tmp_path / "site.json").best):
        assert type(solved) is sdpflow.SolveResult and isinstance(solved, sdpflow.Result)
        assert len(solved.tables()["dispatch"]) == 6
    assert copied == compared and copied.results["sdp"].block("north").shape == (6, 6)
