"""A measured case, from its own file through the command line, with nothing fitted."""

import steel_wall

from support import reference


def test_the_flux_into_a_steel_wall(tmp_path):
    found = steel_wall.main(reference("cases/steel_wall/DATA.csv"), tmp_path)
    assert found["error"] <= 68
    assert (tmp_path / "steel_wall.png").exists()
