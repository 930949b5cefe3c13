"""A compiled kernel stays while any install uses it, and no longer."""

import os

import pytest

from fastpop.kernels.core import caching


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Saves a kernel as an install, whose source has the functions f and g. Returns all that are left."""

    def saving(install, name):
        source = tmp_path / install / "module.py"
        if not source.exists():
            source.parent.mkdir()
            source.write_text("def f(): ...\ndef g(): ...")
        monkeypatch.setattr(caching, "SOURCE", source.parent)
        (saved := tmp_path / f"module.{name}.kernel").touch()
        caching.claim(saved)
        caching.remove_unused(saved)
        return {path.stem.removeprefix("module.") for path in tmp_path.glob("*.kernel")}

    return saving


def test_new_code_replaces_every_form_of_the_old_unless_another_install_has_it(save):
    save("a", "f-old-int")
    save("a", "f-old-float")
    save("a", "g-old-int")
    assert save("b", "f-old-int") == {"f-old-int", "f-old-float", "g-old-int"}
    assert save("a", "f-new-int") == {"f-old-int", "f-new-int", "g-old-int"}
    assert save("b", "f-new-int") == {"f-new-int", "g-old-int"}


def test_the_kernels_of_a_removed_function_or_install_go(save, tmp_path):
    save("a", "g-one-int")
    save("b", "g-two-int")
    (tmp_path / "a" / "module.py").write_text("def f(): ...")
    assert save("a", "f-one-int") == {"f-one-int", "g-two-int"}
    (tmp_path / "b").rename(tmp_path / "gone")
    assert save("a", "f-one-float") == {"f-one-int", "f-one-float"}


def test_one_that_nobody_has_claimed_goes_once_it_is_old(save, tmp_path):
    for name in ("recent", "old"):
        (tmp_path / f"{name}.kernel").touch()
    os.utime(tmp_path / "old.kernel", (0, 0))
    assert save("a", "f-one-int") == {"f-one-int", "recent"}
