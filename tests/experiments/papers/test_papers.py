"""The papers, reproduced."""

import pytest
from numpy.testing import assert_allclose


@pytest.mark.slow
@pytest.mark.usefixtures("no_pdfs")
def test_reproduce(cli, tmp_path):
    tables = cli("reproduce", "--out", ".", "--json")
    three = tables["charpentier-three-classes"]
    for policy in ("always", "optimal"):
        assert_allclose(three[f"{policy}, recomputed"], three[f"{policy}, closed form"])
    third = tables["charpentier-table-3"]
    assert_allclose(third["V(0)"], third["V(0), printed"], atol=0.5)
    expected = [76.13, 76.35, 993.07, 75.91, 85.2, 83.7, 65.4, 78.6, 78.99, 83.5]
    assert_allclose(tables["charpentier-text"]["recomputed"], expected, atol=0.05)
    assert_allclose(tables["morocco"]["dual CFTP"], tables["morocco"]["mean level"], rtol=0.01)
    assert len(list(tmp_path.glob("figures/*.pdf"))) == 11
    switch = tables["morocco-switch"]
    for name, first, last in (("always", 94.68, 94.47), ("optimal", 94.36, 94.23)):
        levels = switch[f"mean level: proposed, {name}"]
        assert_allclose([levels[0], levels[-1]], [first, last], atol=0.005)
    claims = [switch[f"claims: {system}, optimal"][0] for system in ("current", "proposed")]
    assert_allclose(claims, [9.22, 9.35], atol=0.005)
