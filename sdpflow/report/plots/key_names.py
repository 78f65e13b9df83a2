"""Study keys as the words and units that label an axis."""

_LABELS = {
    "base_kva": "Base power (kVA a phase)",
    "limits.v_min": "Lower voltage limit (pu)",
    "limits.v_max": "Upper voltage limit (pu)",
    "limits.i_max_a": "Current limit (A)",
    "limits.vuf_max": "Unbalance limit (as a fraction)",
    "limits.neutral_v_max": "Neutral voltage limit (pu)",
    "scale.load": "Load (× nominal)",
    "scale.pv": "Generation (× nominal)",
    "scale.load_spread": "Spread of the loads (± share)",
    "scale.pv_spread": "Spread of the generation (share)",
    "scale.seed": "Scenario (seed)",
    "match.v_pu": "Target voltage (pu)",
    "match.angle_deg": "Target angle (°)",
    "horizon.step_minutes": "Step length (min)",
    "horizon.start_hour": "Start (h)",
    "options.tighten": "Rounds of tightening",
    "options.proof_solves": "Solves allowed for the proof",
}
_DEVICES = {
    "sop": "SOP",
    "dg": "Generator",
    "der": "DER",
    "ess": "Storage",
    "volt_var": "Volt-var",
    "regulator": "Regulator",
}
_DEVICE_KEYS = {
    "kva": "rating (kVA)",
    "kw": "output (kW)",
    "kvar": "reactive power (kvar)",
    "kwh": "capacity (kWh)",
    "q_min_kvar": "least reactive power (kvar)",
    "q_max_kvar": "most reactive power (kvar)",
    "soc_min": "lowest charge (share)",
    "soc_max": "highest charge (share)",
    "soc_start": "first charge (share)",
    "v_low": "low voltage (pu)",
    "v_high": "high voltage (pu)",
    "v_ref": "reference voltage (pu)",
    "bandwidth": "bandwidth (pu)",
    "dc_link": "DC link",
}


def key_label(key: str) -> str:
    """Word a study key for an axis: "sop.kva" becomes "SOP rating (kVA)", and "objective.loss" "Weight of loss"."""
    if key in _LABELS:
        return _LABELS[key]
    table, _, rest = key.partition(".")
    name, _, last = rest.rpartition(".")
    words = (last or table).replace("_", " ")
    if table == "objective" and rest and not name:
        return f"Weight of {words}"
    if table in _DEVICES and rest:
        return " ".join(filter(None, [_DEVICES[table], name, _DEVICE_KEYS.get(last, words)]))
    if key.startswith("limits.voltage.") and f"limits.{last}" in _LABELS:
        return _LABELS[f"limits.{last}"]
    if name == "line_amps":
        return f"Current limit of {last} (A)"
    return words.capitalize()
