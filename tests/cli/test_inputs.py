from argparse import Namespace

import pytest

from skpmu.cli._inputs import read_sites


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,place\nNørth,G1\n007,5-6\nSpare,\nSouth,B4\n", "utf-8"),
        ("Our PMUs\n\nkV;Place;PMU\n20;G1;Nørth\n230;5-6; 007\n;;Spare\n;B4;South\n;;\n", "utf-16"),
    ],
)
def test_sites_come_from_a_table_and_a_flag_overrides_it(tmp_path, text, encoding):
    (path := tmp_path / "sites.csv").write_text(text, encoding=encoding)
    sites = read_sites(Namespace(sites=path, site=[("South", "B5")]))
    assert sites == {"Nørth": "G1", "007": "5-6", "Spare": None, "South": "B5"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("North,G1\nSouth,G2\n", "name, place"),
        ("name,place\n", "needs rows"),
        ("name,place\nA,G1\n,G2\n", "needs a PMU's name"),
        ("name,place\nA,G1\nA,G2\n", "'A' more than once"),
    ],
)
def test_a_wrong_table_of_sites_is_refused(tmp_path, text, message):
    (path := tmp_path / "sites.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_sites(Namespace(sites=path, site=None))
