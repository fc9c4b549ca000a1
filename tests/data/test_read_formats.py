import subprocess
import sys

import edfio
import eeg_files as files
import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

from eegtorch import InputError
from eegtorch.data import Entry, Pipeline, Windowing, as_recording, prepare, read

NAMES = ["EEG T3-REF", "cz.", "O1", "ECG"]
CLEAN = ["T7", "Cz", "O1"]
UV = files.noise(4, 600)
SECONDS = Pipeline(windowing=Windowing(duration=1))


def raw_array():
    info = mne.create_info(NAMES, 100, ["eeg", "eeg", "eeg", "ecg"])
    return mne.io.RawArray(UV * 1e-6, info, first_samp=250, verbose="error")


def write_fif(path):
    raw_array().save(path, verbose="error")
    return path


def write_bdf(path):
    rows = zip(UV, NAMES, strict=True)
    signals = [edfio.BdfSignal(x, 100, label=n, physical_dimension="uV") for x, n in rows]
    edfio.Bdf(signals).write(path)
    return path


def write_xdf(path):
    return files.write_xdf(
        path, ("amp", "EEG", 100, NAMES, "microvolts", np.arange(600) / 100, UV.T)
    )


def write_mat(path):
    io.savemat(
        path, {"eeg": UV.T, "Fs": 100, "labels": np.array(NAMES, object), "t": np.arange(600)}
    )
    return path


def write_npz(path):
    np.savez(path, data=UV * 1e-6, sfreq=100, ch_names=NAMES)
    return path


WRITERS = {
    "a.edf": lambda path: files.write_edf(path, UV, NAMES),
    "A.EDF": lambda path: files.write_edf(path, UV, NAMES),
    "a.bdf": write_bdf,
    "a.gdf": lambda path: files.write_gdf(path, UV, NAMES),
    "a.vhdr": lambda path: files.write_brainvision(path, UV, NAMES),
    "a.set": lambda path: files.write_eeglab(path, UV, NAMES),
    "two.set": lambda path: files.write_eeglab(path, UV, NAMES, fdt=True),
    "v73.set": lambda path: files.write_eeglab(path, UV, NAMES, hdf5=True),
    "two73.set": lambda path: files.write_eeglab(path, UV, NAMES, hdf5=True, fdt=True),
    "eeglab.mat": lambda path: files.write_eeglab(path, UV, NAMES),
    "v73.mat": lambda path: files.write_eeglab(path, UV, NAMES, hdf5=True),
    "a.fif": write_fif,
    "a.fif.gz": write_fif,
    "a.xdf": write_xdf,
    "a.mat": write_mat,
    "a.npz": write_npz,
}


def assert_is_the_signal(recording):
    assert (recording.ch_names, recording.sfreq) == (CLEAN, 100)
    assert_allclose(recording.data * 1e6, UV[:3], atol=0.01)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_recording(tmp_path, name):
    assert_is_the_signal(read(WRITERS[name](tmp_path / name)))


@pytest.mark.parametrize("share", [0, 0.01, 0.4, 0.9])
@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_empty_files_are_refused_by_name(tmp_path, name, share):
    path = WRITERS[name](tmp_path / name)
    victim = max(tmp_path.iterdir(), key=lambda file: (file.suffix == ".fdt", file.stat().st_size))
    victim.write_bytes(victim.read_bytes()[: int(share * victim.stat().st_size) | bool(share)])
    with pytest.raises(InputError, match=r"empty|truncated|cut short") as caught:
        read(path, truncated=False)
    assert path.name in str(caught.value)


@pytest.mark.parametrize("name", [*WRITERS, "a.csv", "a.npy", "a.docx"])
def test_random_bytes_are_refused_by_name(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the Linux way")
def test_headers_that_claim_too_much_are_refused_under_a_memory_cap(tmp_path):
    def edf(name, offset, content):
        files.patch(files.write_edf(tmp_path / name, UV, NAMES), offset, content)

    edf("records.edf", 236, b"99999999")
    edf("channels.edf", 252, b"9999")
    edf("samples.edf", 256 + 216 * 5, b"99999999")
    edf("slow.edf", 244, b"99999999")
    edf("fast.edf", 244, b"0.000001")
    files.patch(
        files.write_gdf(tmp_path / "records.gdf", UV, NAMES), 236, (2**40).to_bytes(8, "little")
    )
    for name, new in (("channels", "=900000000"), ("points", "=4\nDataPoints=900000000")):
        path = files.write_brainvision(tmp_path / f"{name}.vhdr", UV, NAMES)
        path.write_bytes(path.read_bytes().replace(b"Channels=4", b"Channels" + new.encode()))
    files.write_eeglab(tmp_path / "channels.set", UV, NAMES, nbchan=10**9)
    files.write_eeglab(tmp_path / "points.set", UV, NAMES, fdt=True, pnts=10**8)
    files.patch(write_xdf(tmp_path / "chunk.xdf"), 5, b"\xff\xff\xff\x7f")
    with (tmp_path / "shape.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (64, 10**9)}
        np.lib.format.write_array_header_1_0(file, header)
    paths = [p for p in tmp_path.iterdir() if p.suffix not in (".eeg", ".vmrk", ".fdt")]
    script = (
        "import resource, sys, scipy.io\nfrom eegtorch.data import read\n"
        "assert not {'torch', 'mne'} & set(sys.modules)\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)\n"
        "for path in sys.argv[1:]:\n"
        "    try: read(path, sfreq=100)\n"
        "    except ValueError as error: print(error)"
    )
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, message in zip(paths, done.stdout.splitlines(), strict=True):
        assert path.name in message
        assert "claims" in message or "header is wrong" in message


def test_an_edf_that_was_never_closed_is_read(tmp_path):
    path = files.patch(files.write_edf(tmp_path / "a.edf", UV, NAMES), 236, b"-1      ")
    assert_is_the_signal(read(path))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        (b"mV", 1e-3),
        (b"nV", 1e3),
        (b"V", 1e-6),
        (b"UV", 1),
        (b"", 1),
        (b"\xb5V", 1),
        ("µV".encode(), 1),
    ],
)
def test_edf_units(tmp_path, unit, factor):
    path = files.write_edf(tmp_path / "a.edf", UV * factor, NAMES)
    recording = read(files.patch(path, 256 + 96 * 5, unit.ljust(8) * 4))
    assert_allclose(recording.data * 1e6, UV[:3], atol=0.05)


def test_a_wrong_unit_is_warned_of_and_can_be_overruled(tmp_path, caplog):
    path = files.write_edf(tmp_path / "a.edf", UV, NAMES, unit="V")
    assert_is_the_signal(read(path, unit="uV"))
    assert_is_the_signal(read(WRITERS["a.fif"](tmp_path / "a.fif"), unit="uV", sfreq=5))
    assert not caplog.messages
    read(path)
    assert "implausible" in caplog.text


def test_other_rates_in_an_edf_leave_the_eeg_alone(tmp_path):
    rows = [(files.noise(1, 2400)[0], 400, "EMG"), (np.arange(6.0), 1, "SpO2")]
    rows += [(row, 100, name) for row, name in zip(UV, NAMES, strict=True)]
    signals = [edfio.EdfSignal(x, rate, label=n, physical_dimension="uV") for x, rate, n in rows]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert_is_the_signal(read(tmp_path / "a.edf"))


def test_repeated_and_empty_edf_labels(tmp_path):
    names = ["FP1-F7", "-", "T8-P8", "FZ-CZ", "T8-P8", "C3-P3", "-"]
    recording = read(files.write_edf(tmp_path / "a.edf", files.noise(7, 100), names))
    assert recording.ch_names == ["Fp1-F7", "T8-P8", "Fz-Cz", "C3-P3"]
    assert_allclose(recording.data * 1e6, files.noise(7, 100)[[0, 2, 3, 5]], atol=0.01)
    assert read(files.write_edf(tmp_path / "a.edf", UV[:2], ["", ""])).ch_names == ["Ch1", "Ch2"]


def test_discontinuous_edf(tmp_path):
    path = files.write_edf(tmp_path / "a.edf", UV, NAMES, events=[(5.5, None, "größer")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+5.5\x14", b"+9.5\x14")
    for old, new in ((5, 9), (4, 8), (3, 7)):
        content = content.replace(b"+%d\x14\x14" % old, b"+%d\x14\x14" % new)
    path.write_bytes(content)
    assert read(path).events == ((3, 0, "BAD_gap"), (5.5, 0, "größer"))
    windows = prepare(Entry(path, "a"), Pipeline(windowing=Windowing(duration=2)))
    assert (windows.onsets.tolist(), windows.dropped) == ([0, 3], {"gap": 1})


def test_the_breaks_and_bad_spans_of_brainvision_and_eeglab(tmp_path):
    markers = ["New Segment,,251,1,0", "Bad Interval,UserDefined,461,10,0"]
    path = files.write_brainvision(tmp_path / "a.vhdr", UV, NAMES, markers=markers)
    windows = prepare(Entry(path, "a"), SECONDS)
    assert windows.onsets.tolist() == [0, 1, 2.5, 3.5]
    assert windows.dropped == {"gap": 1, "BAD annotation": 1}
    path = files.write_eeglab(tmp_path / "a.set", UV, NAMES, events=[("boundary", 250.5), (7.0, 3)])
    assert prepare(Entry(path, "a"), SECONDS).onsets.tolist() == [0, 1, 2.5, 3.5, 4.5]
    assert read(path).events[0] == (0.02, 0, "7")


@pytest.mark.parametrize("options", [{}, {"fdt": True}, {"hdf5": True}])
def test_epoched_eeglab_gives_no_window_across_epochs(tmp_path, options):
    path = files.write_eeglab(
        tmp_path / "a.set", UV.reshape(4, 4, 150).swapaxes(1, 2), NAMES, **options
    )
    assert_is_the_signal(read(path))
    assert prepare(Entry(path, "a"), SECONDS).onsets.tolist() == [0, 1.5, 3, 4.5]


def test_xdf_streams_markers_and_gaps(tmp_path):
    times = 50 + np.arange(600) / 100 + 2.0 * (np.arange(600) >= 300)
    eeg = ("amp", "EEG", 100, NAMES, "microvolts", times, UV.T)
    markers = ("cues", "Markers", 0, ["m"], "", [51.0, 54.0, 56.0], ["left", "lost", "right"])
    other = ("second", "EEG", 100, NAMES, "microvolts", times, -UV.T)
    path = files.write_xdf(tmp_path / "a.xdf", markers, other, eeg)
    with pytest.raises(InputError, match=r"2 EEG streams.*read\.select.*'amp'"):
        read(path)
    recording = read(path, select="amp")
    assert_is_the_signal(recording)
    assert recording.events == ((1, 0, "left"), (3, 0, "BAD_gap"), (4, 0, "right"))
    with pytest.raises(InputError, match="no EEG streams"):
        read(files.write_xdf(path, markers))


def test_arrays_in_files(tmp_path):
    np.save(path := tmp_path / "a.npy", UV.T / 1000)
    assert_is_the_signal(read(path, sfreq=100, ch_names=NAMES, unit="mV"))
    assert read(path, sfreq=100, rename={"ch2": "CZ", "Ch4": "EOG"}).ch_names == [
        "Ch1",
        "Cz",
        "Ch3",
    ]
    with pytest.raises(InputError, match=r"read\.sfreq"):
        read(path)
    with pytest.raises(InputError, match="4 EEG channels, but 3 names"):
        read(path, sfreq=100, ch_names=CLEAN)
    np.save(path, np.array([{}]))
    with pytest.raises(InputError, match="pickled"):
        read(path, sfreq=100)
    io.savemat(path := tmp_path / "a.mat", {"before": -UV, "after": UV})
    with pytest.raises(InputError, match=r"before \(4, 600\).*read\.select"):
        read(path, sfreq=100)
    assert_is_the_signal(read(path, sfreq=100, ch_names=NAMES, select="after"))


def test_given_names_never_overwrite_those_of_electrodes(tmp_path):
    path = files.write_edf(tmp_path / "a.edf", UV, NAMES)
    assert_is_the_signal(read(path, ch_names=["O1", "Cz", "T7"]))


def test_objects_are_read_and_left_unchanged(tmp_path):
    raw = raw_array().set_annotations(mne.Annotations([1.5], [0.5], ["go"]))
    raw.info["bads"] = ["cz."]
    recording = as_recording(raw)
    assert_is_the_signal(recording)
    assert (recording.events, recording.bads) == (((1.5, 0.5, "go"),), ("Cz",))
    recording.data[:] = 0
    assert_array_equal(raw.get_data(), UV * 1e-6)
    epochs = mne.make_fixed_length_epochs(raw, 2, verbose="error")
    assert_is_the_signal(as_recording(epochs))
    assert prepare(
        Entry(epochs, "a"), Pipeline(windowing=Windowing(duration=1.5))
    ).onsets.tolist() == [0, 2, 4]
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    assert_is_the_signal(read(tmp_path / "a-epo.fif"))
    tensor = torch.tensor(UV, requires_grad=True)
    for array in (tensor, UV.T, UV.reshape(4, 3, 200).swapaxes(0, 1)):
        assert_is_the_signal(as_recording(array, sfreq=100, ch_names=NAMES, unit="uV"))
    assert_array_equal(tensor.detach(), UV)
    assert_array_equal(as_recording(UV, sfreq=100).data, UV)


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("chtypes_edf.edf", 27, "Fp1"),
        ("test.bdf", 66, "Fp1"),
        ("test.vhdr", 26, "Fp1"),
        ("test_bin_raw.fif", 32, "EEG 001"),
        ("test_raw_2021.set", 3, "EEG 000"),
    ],
)
def test_real_files_agree_with_mne(real_data, name, count, first):
    recording = read(real_data / "formats" / name)
    raw = mne.io.read_raw(real_data / "formats" / name, verbose="error")
    plain = [n.removeprefix("EEG ").removesuffix("-Ref").lower() for n in raw.ch_names]
    rows = [plain.index(n.removeprefix("EEG ").lower()) for n in recording.ch_names]
    assert (len(rows), recording.ch_names[0], recording.sfreq) == (count, first, raw.info["sfreq"])
    assert_array_equal(recording.data, raw.get_data(rows))


def test_real_epochs_and_xdf(real_data):
    path = real_data / "formats/test_epochs_onefile.set"
    expected = mne.read_epochs_eeglab(path, verbose="error").get_data()
    assert_array_equal(read(path).data, np.hstack(list(expected)))
    recording = read(real_data / "formats/minimal.xdf")
    assert (recording.data.shape, recording.sfreq) == ((3, 9), 10)
    assert_allclose(recording.data[:, 0], [192e-6, 255e-6, 238e-6])


@pytest.mark.parametrize(
    ("name", "reason"),
    [("test_1ch.gdf", "ECG"), ("test_uneven_samp.edf", "test signal"), ("test.vmrk", "markers")],
)
def test_real_files_without_eeg_are_refused(real_data, name, reason):
    with pytest.raises(InputError, match=f"{name} holds .*{reason}"):
        read(real_data / "formats" / name)
