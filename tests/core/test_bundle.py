import json
import os

import onnx
import pytest

from fawac.bundle import read_bundle, write_bundle
from fawac.bundle.runtime import Runtime
from fawac.errors import BundleError
from tests.support import mirror_bundle


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def link_outside(folder):
    (folder / "policy.onnx").rename(folder.parent / "elsewhere.onnx")
    (folder / "policy.onnx").symlink_to(folder.parent / "elsewhere.onnx")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "policy.onnx").write_bytes(b"x"), "does not match its checksum"),
        (lambda f: (f / "policy.onnx").unlink(), "is missing"),
        (lambda f: (f / "manifest.json").write_text("{"), "not JSON"),
        (lambda f: (f / "manifest.json").unlink(), "not a bundle"),
        (lambda f: edit_manifest(f, format_version=99), "newer"),
        (lambda f: edit_manifest(f, kappa=float("nan")), "kappa"),
        (lambda f: edit_manifest(f, files={}), "no checksum"),
        (lambda f: edit_manifest(f, files={"policy.onnx": "", "../x": ""}), "outside"),
        (lambda f: edit_manifest(f, observation_dim=1, observation_spread=[1]), "does not run"),
        (link_outside, "outside"),
    ],
)
def test_a_damaged_bundle_is_refused_with_the_cause(tmp_path, damage, message):
    folder = mirror_bundle(tmp_path / "a")
    damage(folder)
    with pytest.raises(BundleError, match=message):
        Runtime(read_bundle(folder))


def test_a_graph_cannot_read_weights_from_another_file(tmp_path, monkeypatch):
    bundle = read_bundle(mirror_bundle(tmp_path / "a"))
    model = onnx.load_model_from_string(bundle.graph)
    gain = next(each for each in model.graph.initializer if each.name == "gain")
    gain.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(gain), "gain"))
    monkeypatch.chdir(tmp_path)
    onnx.save(model, "split.onnx", save_as_external_data=True, location="w", size_threshold=0)
    assert (tmp_path / "w").exists()
    split = write_bundle(tmp_path / "b", bundle.manifest, (tmp_path / "split.onnx").read_bytes())
    with pytest.raises(BundleError, match="does not run"):
        Runtime(split)


def test_a_manifest_saved_on_windows_is_the_same_version(tmp_path):
    folder = mirror_bundle(tmp_path / "a")
    before, path = read_bundle(folder).version, folder / "manifest.json"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert read_bundle(folder).version == before


def test_replacing_a_bundle_changes_its_version_and_leaves_nothing_behind(tmp_path):
    before = read_bundle(mirror_bundle(tmp_path / "a")).version
    assert read_bundle(mirror_bundle(tmp_path / "a", kappa=1)).version != before
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_a_failed_write_keeps_the_old_bundle(tmp_path, monkeypatch):
    before = read_bundle(mirror_bundle(tmp_path / "a"))

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        mirror_bundle(tmp_path / "a", gain=2)
    assert read_bundle(tmp_path / "a") == before


def test_a_users_own_files_are_never_replaced(tmp_path):
    notes = mirror_bundle(tmp_path / "a") / "notes.txt"
    notes.write_text("mine")
    with pytest.raises(BundleError, match="something besides a bundle"):
        mirror_bundle(tmp_path / "a")
    assert notes.read_text() == "mine"
