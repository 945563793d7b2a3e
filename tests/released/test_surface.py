"""Every call that a release accepted still binds to the same arguments."""

import json
from pathlib import Path

import pytest
from surface import describe_public

RELEASED = {
    f"{name} at {path.stem.removeprefix('surface-')}": (name, parameters)
    for path in sorted(Path(__file__).parent.glob("surface-*.json"))
    for name, parameters in json.loads(path.read_text("utf-8")).items()
}
CURRENT = describe_public()


@pytest.mark.parametrize(("name", "parameters"), RELEASED.values(), ids=RELEASED)
def test_a_released_name_keeps_its_arguments(name, parameters):
    released, current = parameters or [], CURRENT[name] or []
    by_name = {parameter[0]: parameter for parameter in current}
    for place, (argument, kind, default) in enumerate(released):
        assert by_name[argument][1] == kind
        assert default is None or by_name[argument][2] == default
        assert kind != "POSITIONAL_OR_KEYWORD" or current[place][0] == argument
    required = {p[0] for p in current if p[2] is None and not p[1].startswith("VAR")}
    assert required <= {parameter[0] for parameter in released}
