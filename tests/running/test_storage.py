"""Saving, loading and resuming within one process."""

import errno
import json
import os
import shutil
import signal
import warnings
from dataclasses import replace

import numpy as np
import pytest

import jaxpop
from jaxpop.running.storage import checkpoints, files, identity
from tests.support import toy as toy_module
from tests.support.runs import assert_same, run_toy
from tests.support.toy import ToyWalk, toy

SAVED = {"sweeps": 200, "warmup": 40, "draws": 300}
OFTEN = {"save_every": 1e-9}
pytestmark = pytest.mark.portable


@pytest.fixture
def saved(tmp_path, chunks_of):
    """A finished run in eight chunks of 25 sweeps."""
    chunks_of(25)
    run_toy(**SAVED | OFTEN, out=tmp_path / "run")
    return tmp_path / "run"


def resume(folder, **changes):
    return run_toy(**SAVED | changes, out=folder, resume=True)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.suffix != ".lock"}


def test_a_loaded_run_is_the_one_that_was_returned(saved):
    loaded, unsaved = jaxpop.load(saved), run_toy(**SAVED)
    assert type(loaded) is jaxpop.Fit
    assert_same(loaded.run, unsaved.run)
    assert loaded.log_evidence() == unsaved.log_evidence()
    assert {**loaded.summary(), "seconds": 0} == {**unsaved.summary(), "seconds": 0}


def test_extending_gives_one_long_run_and_rewrites_no_chunk(saved):
    before = snapshot(saved / "chunks")
    resume(saved, sweeps=333)
    longer = resume(saved, sweeps=1000)
    assert_same(longer.run, run_toy(**SAVED | {"sweeps": 1000}).run)
    assert_same(longer.run, jaxpop.load(saved).run)
    assert before.items() < snapshot(saved / "chunks").items()


def test_an_open_ended_run_can_be_made_more_precise(tmp_path):
    rough = run_toy(tolerance=0.02, out=tmp_path).run
    precise = run_toy(tolerance=0.003, out=tmp_path, resume=True).run
    assert precise.sweeps > rough.sweeps
    assert_same(precise, run_toy(tolerance=0.003).run)


@pytest.mark.parametrize("sweeps", [200, 50])
def test_resuming_a_finished_run_compiles_and_writes_nothing(saved, no_compiling, sweeps):
    before = snapshot(saved)
    no_compiling()
    assert resume(saved, sweeps=sweeps).run.sweeps == 200
    assert snapshot(saved) == before


@pytest.mark.parametrize("length", [{"sweeps": 120, "warmup": 50}, {"tolerance": 0.02}])
def test_ctrl_c_at_any_stage_loses_nothing(tmp_path, chunks_of, after_each_chunk, length):
    unbroken = run_toy(**length).run
    signal.signal(signal.SIGINT, signal.default_int_handler)
    chunks_of(unbroken.warmup // 8)
    after_each_chunk(lambda *_: signal.raise_signal(signal.SIGINT))
    stops = 0
    while True:
        try:
            stopped = run_toy(**length, out=tmp_path, resume=True).run
            break
        except KeyboardInterrupt:
            stops += 1
            with pytest.raises(jaxpop.StorageError, match="last saved in warm-up"):
                jaxpop.load(tmp_path)
    assert stops >= 8 and stopped.interrupted
    assert_same(stopped, jaxpop.load(tmp_path).run)
    after_each_chunk(None)
    assert_same(unbroken, run_toy(**length, out=tmp_path, resume=True).run)


def test_a_run_in_progress_can_be_loaded_but_not_written(tmp_path, chunks_of, after_each_chunk):
    seen = []

    def look(done, _):
        if done == 40 + 50:
            seen.append(jaxpop.load(tmp_path).run.sweeps)
            with pytest.raises(jaxpop.StorageError, match="Another run is writing"):
                resume(tmp_path)

    chunks_of(25)
    after_each_chunk(look)
    run_toy(**SAVED | OFTEN, out=tmp_path)
    assert seen == [25]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": toy(4.001)}, "other data or another model"),
        ({"model": toy(4.0, k_prior=(1, 1, 1, 1, 1))}, "other data or another model"),
        ({"key": 7}, "seed = 0, not 7"),
        ({"populations": 4}, "populations = 15, not 4"),
        ({"draws": 10}, "draws = 300, not 10"),
        ({"warmup": 41}, "warmup = 40, not 41"),
        ({"ladder": jaxpop.Ladder.tuned(4, by="iba")}, "another ladder"),
        ({"moves": [jaxpop.Repeat(ToyWalk(), 2), jaxpop.BirthDeath()]}, "other moves"),
    ],
)
def test_a_resume_of_something_else_is_refused(saved, no_compiling, changes, message):
    before = snapshot(saved)
    no_compiling()
    with pytest.raises(jaxpop.StorageError, match=message):
        resume(saved, sweeps=300, **changes)
    assert snapshot(saved) == before


@pytest.mark.parametrize("constant", ["ERROR", "SPREAD"])
def test_a_change_in_the_models_code_is_noticed(saved, monkeypatch, request, constant):
    monkeypatch.setattr(toy_module, constant, getattr(toy_module, constant) * 1.01)
    identity._probe.clear_cache()
    request.addfinalizer(identity._probe.clear_cache)
    with pytest.raises(jaxpop.StorageError, match="other data or another model"):
        resume(saved, sweeps=300)


def test_a_subjects_numbers_count_and_its_names_do_not(saved):
    def subject(name, values):
        context = {"name": np.array(name), "values": np.array(values)}
        return replace(jaxpop.load(saved).run.subject, context=context)

    assert identity.same_subject(subject("a.csv", [1.0, 2]), subject("b.csv", [1.0, 2]))
    assert not identity.same_subject(subject("a.csv", [1.0, 2]), subject("a.csv", [1.0, 2.000001]))


def test_a_description_of_moves_holds_no_address():
    def moves():
        return [ToyWalk(), lambda x: x, object(), {"b", "a"}]

    first, second = moves(), moves()
    assert identity._described(first) == identity._described(second)


def test_a_later_sampler_refuses_the_resume_but_loads(saved, monkeypatch):
    monkeypatch.setattr(checkpoints, "STATE_REVISION", checkpoints.STATE_REVISION + 1)
    with pytest.raises(jaxpop.StorageError, match=r"cannot carry on.*load still reads it"):
        resume(saved, sweeps=300)
    monkeypatch.setattr(checkpoints, "STATE_REVISION", checkpoints.STATE_REVISION - 1)
    header, arrays = files.read_archive(saved / "state.npz")
    files.write_archive(saved / "state.npz", header, {**arrays, "state/more": np.zeros(15)})
    with pytest.raises(jaxpop.StorageError, match="cannot carry on"):
        resume(saved, sweeps=300)
    assert jaxpop.load(saved).run.sweeps == 200


def test_a_new_run_over_an_old_one_is_refused(saved, no_compiling):
    before = snapshot(saved)
    no_compiling()
    with pytest.raises(jaxpop.StorageError, match=r"already holds a run.*--resume"):
        run_toy(**SAVED, out=saved)
    assert snapshot(saved) == before


def test_other_files_in_the_folder_are_left_alone(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    run_toy(sweeps=5, out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
    with pytest.raises(jaxpop.StorageError, match="Cannot save to"):
        run_toy(sweeps=5, out=tmp_path / "report.html")
    with pytest.raises(jaxpop.StorageError, match="no saved run"):
        jaxpop.load(tmp_path / "elsewhere")


@pytest.mark.parametrize("name", ["run.json", "subject.npz", "000003.npz", "state.npz"])
def test_a_full_disk_keeps_what_was_saved(tmp_path, monkeypatch, chunks_of, name):
    real_replace = os.replace

    def replace_until_full(source, target):
        late = name != "state.npz" or (tmp_path / "chunks/000003.npz").exists()
        if os.path.basename(target) == name and late:
            raise OSError(errno.ENOSPC, "No space left on device")
        real_replace(source, target)

    chunks_of(25)
    monkeypatch.setattr(os, "replace", replace_until_full)
    with pytest.raises(jaxpop.StorageError, match=rf"{name}: No space left.*Make room"):
        run_toy(**SAVED | OFTEN, out=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    if sweeps := {"000003.npz": 50, "state.npz": 75}.get(name):
        assert_same(jaxpop.load(tmp_path).run, run_toy(**SAVED | {"sweeps": sweeps}).run)
    monkeypatch.setattr(os, "replace", real_replace)
    chunks_of(31)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        assert_same(resume(tmp_path).run, run_toy(**SAVED).run)
    assert_same(jaxpop.load(tmp_path).run, run_toy(**SAVED).run)


def test_a_write_that_the_system_cuts_short(saved):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    before = (saved / "state.npz").read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(jaxpop.StorageError, match="Make room"):
            files.write_archive(saved / "state.npz", {}, {"zeros": np.zeros(10_000)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (saved / "state.npz").read_bytes() == before


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"trace/log_likelihood") + 1000] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:3000]),
        lambda path: shutil.copy(path.with_name("000001.npz"), path),
    ],
)
def test_a_damaged_chunk_is_named_and_earlier_ones_stay_readable(saved, damage):
    damage(saved / "chunks/000003.npz")
    for attempt in jaxpop.load, resume:
        with pytest.raises(jaxpop.StorageError, match=r"000003\.npz .*50 sweeps.*partial=True"):
            attempt(saved)
    assert_same(jaxpop.load(saved, partial=True).run, run_toy(**SAVED | {"sweeps": 50}).run)


def test_a_missing_chunk_is_named_to_a_reader(saved):
    (saved / "chunks/000003.npz").unlink()
    with pytest.raises(jaxpop.StorageError, match=r"000003\.npz .*50 sweeps.*partial=True"):
        jaxpop.load(saved)


@pytest.mark.parametrize(
    ("late", "damage", "place"),
    [
        (["chunks/000008.npz"], os.remove, "at sweep 175"),
        (["chunks/000008.npz"], flip_a_bit, "at sweep 175"),
        (["chunks/000005.npz", "chunks/000006.npz"], os.remove, "at sweep 100"),
        (["chunks/000001.npz"], os.remove, "in warm-up"),
        (
            ["state.npz", "earlier-states/000007.npz", "subject.npz", "run-model.npz"],
            os.remove,
            "at sweep 150",
        ),
        (["state.npz"], lambda path: path.write_bytes(b"PK"), "at sweep 175"),
    ],
)
def test_files_that_arrive_out_of_order(saved, chunks_of, late, damage, place):
    for name in late:
        damage(saved / name)
    arrived = {path.read_bytes() for path in saved.glob("chunks/*")}
    chunks_of(31)
    with pytest.warns(RuntimeWarning, match=rf"{late[0][-9:]} is .*complete save, {place}\."):
        resumed = resume(saved, sweeps=260, **OFTEN).run
    assert_same(resumed, run_toy(**SAVED | {"sweeps": 260}).run)
    assert_same(resumed, jaxpop.load(saved).run)
    assert arrived <= set(snapshot(saved).values())
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert_same(resume(saved, sweeps=300).run, run_toy(**SAVED | {"sweeps": 300}).run)


def test_a_state_does_not_take_an_outdated_chunk_for_its_own(saved, chunks_of):
    older = (saved / "state.npz").read_bytes()
    resume(saved, sweeps=210)
    outdated = (saved / "chunks/000009.npz").read_bytes()
    (saved / "state.npz").write_bytes(older)
    resume(saved, sweeps=220)
    (saved / "chunks/000009.npz").write_bytes(outdated)
    with pytest.warns(RuntimeWarning, match="not the chunk"):
        assert_same(resume(saved, sweeps=300).run, run_toy(**SAVED | {"sweeps": 300}).run)


def test_arrays_that_another_processor_rounded_otherwise(saved):
    nudged = replace(toy(4.0), loadings=np.nextafter(toy().loadings, np.float32(9)))
    assert resume(saved, sweeps=210, model=nudged).run.sweeps == 210
    assert resume(saved, sweeps=220).run.sweeps == 220
    (saved / "run-model.npz").unlink()  # as in a folder from before they were saved
    with pytest.raises(jaxpop.StorageError, match="another model"):
        resume(saved, sweeps=230, model=nudged)
    assert resume(saved, sweeps=230).run.sweeps == 230


def test_a_ladder_that_another_processor_rounded_otherwise(tmp_path):
    run_toy(**SAVED, ladder=[1, 0.3, 0.1, 0], out=tmp_path)
    assert resume(tmp_path, sweeps=210, ladder=[1, 0.1 * 3, 0.1, 0]).run.sweeps == 210
    with pytest.raises(jaxpop.StorageError, match="another ladder"):
        resume(tmp_path, sweeps=220, ladder=[1, 0.3001, 0.1, 0])


def test_with_no_earlier_state_a_damaged_one_stops_only_the_resume(saved):
    shutil.rmtree(saved / "earlier-states")
    (saved / "state.npz").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(jaxpop.StorageError, match=r"state\.npz is damaged.*still reads its draws"):
        resume(saved, sweeps=300)
    assert jaxpop.load(saved).run.sweeps == 200


def test_an_older_state_redraws_the_chunks_after_it(saved, chunks_of):
    older = (saved / "state.npz").read_bytes()
    resume(saved, sweeps=400, **OFTEN)
    (saved / "state.npz").write_bytes(older)
    chunks_of(1000)
    assert_same(resume(saved, sweeps=450).run, jaxpop.load(saved).run)


def test_a_newer_format_is_refused_by_name(saved):
    manifest = json.loads((saved / "run.json").read_text())
    (saved / "run.json").write_text(json.dumps({**manifest, "version": 2}))
    with pytest.raises(jaxpop.StorageError, match=r"version 2 of the format.*Upgrade"):
        jaxpop.load(saved)
    (saved / "run.json").write_text("{")
    with pytest.raises(jaxpop.StorageError, match=r"run\.json is damaged"):
        jaxpop.load(saved)


def test_no_pickle_is_written_or_read(saved):
    for path in saved.rglob("*.npz"):
        with np.load(path, allow_pickle=False) as archive:
            assert not any(archive[name].dtype.hasobject for name in archive)
    np.savez(saved / "subject.npz", header=np.array([{}], object))
    with pytest.raises(jaxpop.StorageError, match=r"subject\.npz is damaged.*allow_pickle"):
        jaxpop.load(saved)


def test_a_save_writes_no_more_late_than_early(tmp_path, chunks_of, after_each_chunk):
    states = []
    chunks_of(100)
    after_each_chunk(lambda *_: states.append((tmp_path / "state.npz").stat().st_size))
    run_toy(sweeps=3000, warmup=0, draws=15, out=tmp_path, **OFTEN)
    chunks = [path.stat().st_size for path in sorted((tmp_path / "chunks").iterdir())]
    assert len(chunks) == 30 and max(chunks[15:]) <= 1.01 * min(chunks[:15])
    assert len(list((tmp_path / "earlier-states").iterdir())) <= 6
    assert max(states) <= 1.02 * min(states)
