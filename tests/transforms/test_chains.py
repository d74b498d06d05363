"""Several transforms in one pipeline each keep their own scratch data, and leave none."""

import chains
import pytest

from beamjoin.storage import locations


@pytest.mark.parametrize("build", chains.EXPECTED)
def test_chains_and_forks_with_a_temp_location(build, tmp_path, monkeypatch):
    made, make = set(), locations.make_private
    monkeypatch.setattr(locations, "make_private", lambda folder: made.add(folder) or make(folder))
    chains.check(["--runner=FnApiRunner", f"--temp_location={tmp_path}/temp"], tmp_path, build)
    assert len(made) == (2 if build is chains.joins else 3)
    assert not list(tmp_path.glob("temp/*"))


def test_a_chain_in_memory(tmp_path):
    chains.check(["--runner=FnApiRunner"], tmp_path, chains.chain)
