"""The defaults that docs/settings.md shows are those that a community gets."""

import re

from tests.support import ROOT, street_folder
from wattmesh_node.settings.community import load_community


def test_writing_out_the_documented_defaults_changes_nothing(tmp_path):
    street = street_folder(tmp_path / "street", ("home-01", "home-02"))
    settings = street / "community.toml"
    written, by_init = settings.read_text(), load_community(street).charter
    required = "".join(re.findall(r"(?m)^(?:format|id|timezone|slot_minutes) = .*\n", written))
    tables = re.search(r"(?s)\n\[replay\].*?\n\n", written)[0] + written[written.index("\n[keys]") :]
    shown = re.search(r"(?s)```toml\n(.*?)```", (ROOT / "docs/settings.md").read_text())[1]
    for defaults in ("", shown):
        settings.write_text(required + defaults + tables)
        assert load_community(street).charter == by_init
