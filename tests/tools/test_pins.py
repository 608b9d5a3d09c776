"""The package holds only what requirements.txt names, so a library that is missing there fails for users."""

from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tools.dev import ROOT
from tools.packaging.licences import pinned_here


def test_all_that_a_pinned_library_needs_is_pinned():
    pinned = set(map(canonicalize_name, pinned_here(ROOT / "requirements.txt")))
    needs = [Requirement(each) for name in pinned for each in metadata.requires(name) or ()]
    needed = {
        canonicalize_name(each.name)
        for each in needs
        if not each.marker or each.marker.evaluate({"extra": ""})
    }
    assert len(needed) > 20 and needed - pinned == set()
