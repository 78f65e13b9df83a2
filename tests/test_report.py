def test_a_recovered_dispatch_stands_beside_the_relaxations_own():
    result = sdpflow.solve("ieee13-var")
    assert result.dispatch_from != "relaxation"
    assert f"{result.diagnosis.replay.loss_kw:.3f}" in result._repr_html_().partition("Relaxation")[2]
