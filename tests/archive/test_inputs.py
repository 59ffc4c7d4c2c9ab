"""Files as they really come: odd, broken, duplicated, compressed or archived."""

import gzip
import io
import os
import shutil
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
from astropy.io import fits

import arc2lake
from arc2lake import Arc2LakeError
from arc2lake.archive import contents, reading
from arc2lake.archive.fits import BadFile
from arc2lake.archive.reading import Rejected
from arc2lake.archive.sources import discover
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from tests.helpers import assert_same_lake, edited, group
from tests.servers import web_server


def read(path):
    ((_, _, product),) = reading.read_sources(discover([path], {}), {})
    return product


def with_columns(change):
    def apply(units):
        units[1] = fits.BinTableHDU.from_columns(change(list(units[1].data.columns)), units[1].header)

    return apply


def with_rows(rows):
    return lambda units: setattr(units[1], "data", units[1].data[rows])


def cards(**values):
    return lambda units: units[0].header.update(values)


def padded(units):
    units[1] = fits.BinTableHDU.from_columns(units[1].columns, units[1].header, nrows=2000)


def retyped(columns):
    forms = {"SAP_FLUX": {"format": "D"}, "CADENCENO": {"format": "K"}, "SAP_QUALITY": {"format": "J", "bzero": 2**31}}
    dtypes = {"SAP_QUALITY": "u4"}
    return [
        fits.Column(
            c.name.lower(),
            array=c.array.astype(dtypes.get(c.name, c.array.dtype)),
            **forms.get(c.name, {"format": c.format}),
        )
        for c in columns
    ]


EXTRA = [fits.Column("NOTE", "7A", array=["x"] * 1639), fits.Column("BITS", "11X", array=np.zeros((1639, 11), bool))]


@pytest.mark.parametrize(
    "change",
    [
        with_columns(lambda columns: EXTRA + columns[::-1]),
        with_columns(retyped),
        with_rows(np.arange(1639)[::-1]),
        padded,
        cards(QUARTER=None, CHANNEL=None, KEPLERID=None, TEFF=None, LOGG=""),
    ],
)
def test_rewritten_files_read_the_same(files, tmp_path, change):
    plain = read(files[0])
    odd = read(edited(files[0], tmp_path / "odd.fits", change))
    assert odd.arrays.tobytes() == plain.arrays.tobytes() and repr(odd[:-1]) == repr(plain[:-1])


def test_trimmed_rows_are_joined_on_cadence_number(files, tmp_path):
    rows = np.r_[200:500, 900:1400]
    plain = read(files[0]).arrays["sap_flux"]
    trimmed = read(edited(files[0], tmp_path / "t.fits", with_rows(rows))).arrays["sap_flux"]
    np.testing.assert_array_equal(trimmed[rows], plain[rows])
    assert np.isnan(np.delete(trimmed, rows)).all()


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (cards(CAMPAIGN=4, OBSMODE="short cadence"), "K2 short cadence"),
        (cards(TELESCOP="HST"), "other FITS file"),
        (lambda units: units[1].header.update(EXTNAME="TARGETTABLES"), "pixel file"),
        (with_columns(lambda columns: columns[:2]), "light curve with no SAP column"),
    ],
)
def test_other_products_are_skipped_by_kind(files, tmp_path, change, kind):
    assert read(edited(files[0], tmp_path / files[0].name, change)) == contents.Skipped(kind)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (cards(QUARTER=2), "outside Q2"),
        (cards(QUARTER=18), "none of the quarters"),
        (cards(CHANNEL=6), "CHANNEL is 6, but module 3 output 1"),
        (cards(KEPMAG="bright"), "KEPMAG is 'bright'"),
        (cards(KEPLERID=None, OBJECT="Vega"), "names no star"),
        (with_rows([0, 1, 1]), "cadence 1106 appears twice"),
        (with_rows(slice(0)), "no rows"),
        (with_rows(np.zeros(500_001, int)), "beyond the limit of 500,000"),
        (with_columns(lambda columns: columns[1:]), "no TIME column"),
    ],
)
def test_inconsistent_files_are_rejected_with_the_cause(files, tmp_path, change, cause):
    assert cause in read(edited(files[0], tmp_path / "any.name", change)).cause


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: b"<html>503</html>", "not a FITS file"),
        (lambda data: data[:1000], "truncated"),
        (lambda data: data[:2880], "truncated"),
        (lambda data: data[:-2880], "truncated"),
        (lambda data: data + bytes(2880), "damaged or unfinished"),
        (lambda data: gzip.compress(data)[:-500], "truncated"),
        (lambda data: gzip.compress(data)[:-8] + bytes(8), "gzip stream is damaged"),
        (lambda data: gzip.compress(data + bytes(129 * 2**20), 1), "decompresses to more than the limit of 128 MB"),
    ],
)
def test_broken_downloads_are_rejected(files, tmp_path, damage, cause):
    (path := tmp_path / files[0].name).write_bytes(damage(files[0].read_bytes()))
    assert cause in read(path).cause


def test_a_huge_file_is_refused_without_being_read(files, tmp_path):
    os.truncate(path := shutil.copy(files[0], tmp_path), 2**36)
    assert read(path) == Rejected("it is larger than the limit of 128 MB")


def test_fuzzed_files_read_as_astropy_reads_them_or_are_refused(files):
    original = files[0].read_bytes()
    rng = np.random.default_rng(0)
    accepted = 0
    used = [at for at in range(5760) if original[at] != 32 or original[at - 1] != 32]
    for _ in range(1500):
        data = bytearray(original)
        for at in rng.choice(used, rng.integers(1, 3)):
            data[at] = rng.choice(list(b"0123456789 .-+'=/EDJKAXTF\0\xffe"))
        try:
            curve = contents.read(bytes(data))
        except BadFile as error:
            assert str(error)
            continue
        if isinstance(curve, contents.Skipped):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                with fits.open(io.BytesIO(data)) as units:
                    table = {name.upper(): np.array(units[1].data[name]) for name in units[1].columns.names}
                    zero = [units[1].header.get(key) for key in ("BJDREFI", "BJDREFF")]
                    numbers = [units[0].header.get(key) for key in ("KEPLERID", "KEPMAG")] + [
                        units[1].header.get("CROWDSAP")
                    ]
            except (OSError, ValueError, TypeError, KeyError, AttributeError, IndexError, fits.VerifyError):
                continue  # astropy gave up over a card that we do not need
        accepted += 1
        for name, column in KEPLER_LONG.reader.columns.items():
            if column in table and (name != "time" or zero == [2454833, 0]):
                stored = np.round(table[column] * 1024) / 1024 if name.startswith("pos_corr") else table[column]
                np.testing.assert_array_equal(curve.arrays[name][table["CADENCENO"] - 1105], stored)
        for ours, theirs in zip((curve.target, curve.mag, curve.crowdsap), numbers, strict=True):
            assert theirs is None or ours == float(theirs)
    assert accepted > 300


def test_bad_files_are_named_and_kept_in_the_status_while_the_rest_go_on(files, cbv, folder, new, cli):
    shutil.copy(files[0], folder)
    (folder / "deep/er").mkdir(parents=True)
    (folder / "deep/er" / f"{files[1].name}.gz").write_bytes(gzip.compress(files[1].read_bytes()))
    (folder / files[2].name).write_bytes(b"")
    (folder / files[3].name).symlink_to("nowhere")
    (folder / "loop").symlink_to(folder)
    (folder / "README.txt").write_text("Downloaded from a mirror\n")
    (folder / f"._{files[0].name}").write_bytes(b"\0\5\26\7")
    os.mkfifo(folder / "pipe")
    for _ in range(2):
        done = cli("run", folder, "--cbv", cbv, "--lake", new)
        assert done.exit_code == 3 and f"{files[2].name}: it is empty" in done.stdout and "1 stray file" in done.stdout
    assert f"{files[3].name}: no such file" in cli("status", new).stdout
    assert group(new).sizes["target"] == 2


def test_no_usable_input_is_an_error_that_says_what_was_found(files, cbv, folder, new, cli):
    assert "found no files" in cli("run", folder, "--lake", new).stderr
    assert "no such file" in cli("run", folder / "absent", "--lake", new).stderr
    assert "Names of stars are not looked up" in cli("run", files[0], "--targets", "WASP-100", "--lake", new).stderr
    assert "no file matches" in cli("run", folder / "*.fits", "--lake", new).stderr
    edited(files[0], folder / "sc.fits", cards(CAMPAIGN=4, OBSMODE="short cadence"))
    done = cli("run", folder, "--cbv", cbv, "--lake", new)
    assert done.exit_code == 1 and "only: 1 K2 short cadence" in done.stderr


def test_a_lake_inside_the_source_folder_is_not_input(files, folder, on):
    shutil.copy(files[0], folder)
    arc2lake.ingest(folder, folder / "lake.zarr", **on)
    assert not arc2lake.ingest(folder, folder / "lake.zarr", **on).skipped


@pytest.mark.parametrize("runs", [[(0, 1)], [(0,), (1,)], [(1,), (0,)]])
def test_the_higher_data_release_wins_in_any_order(files, tmp_path, new, on, runs):
    def older(units):
        units[0].header["DATA_REL"] = 14
        units[1].data["SAP_FLUX"] += 1

    copies = [edited(files[0], tmp_path / "a.fits", older), shutil.copy(files[0], tmp_path / "b.fits")]
    for chosen in runs:
        summary = arc2lake.ingest([copies[index] for index in chosen], new, **on)
    assert "data release 25 wins over its release 14" in str(summary)
    np.testing.assert_array_equal(group(new, "raw")["sap_flux"][0], fits.getdata(files[0])["SAP_FLUX"])


def test_two_versions_of_one_release_are_pointed_out(files, tmp_path, new, on):
    arc2lake.ingest(files[0], new, **on)
    other = edited(files[0], tmp_path / "a.fits", lambda units: units[1].data["SAP_FLUX"].fill(1))
    assert "OTHER CONTENT" in str(arc2lake.ingest(other, new, **on))
    np.testing.assert_array_equal(group(new, "raw")["sap_flux"][0], fits.getdata(files[0])["SAP_FLUX"])


def test_moved_files_change_nothing_but_where_verify_looks(own_lake, sky, tmp_path, on):
    summary = arc2lake.run(moved := shutil.copytree(sky, tmp_path / "moved"), own_lake, **on)
    assert (summary.unchanged, summary.corrected) == (50, 0)
    next(moved.glob("*_llc.fits")).unlink()
    assert len(arc2lake.verify(own_lake, sources=True, **on)) == 1


def tarball(paths, mode="w:gz"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for path in paths:
            archive.add(path, f"public/{path.name[4:8]}/{path.name}")
    return buffer.getvalue()


def test_tarballs_globs_and_lists_give_the_same_lake(lake, files, cbv, folder, tmp_path, new, on):
    (folder / "a.tgz").write_bytes(tarball(files[19::-1]))
    (folder / "b.download").write_bytes(tarball([*files[20:40], cbv], "w"))
    listed = "\r\n".join(["# the rest", *(os.path.relpath(path, tmp_path) for path in files[40:]), ""])
    (tmp_path / "list.txt").write_text(listed, "utf-16")
    sources = [f"{folder}/*", tmp_path / "list.txt"]
    assert arc2lake.run(sources, new, shard_size=16, **on).ok
    assert_same_lake(new, lake)
    assert arc2lake.ingest(sources, new, **on).unchanged == 50 and not arc2lake.verify(new, sources=True, **on)


@pytest.mark.parametrize("mode", ["w:gz", "w"])
def test_a_truncated_tarball_gives_what_it_has_until_it_is_repaired(files, folder, new, on, mode):
    whole = tarball(files[:10], mode)
    member = 3 * 512 + -(-files[0].stat().st_size // 512) * 512
    (folder / "q.tar").write_bytes(whole[: 5 * member if mode == "w" else len(whole) * 9 // 10])
    summary = arc2lake.ingest(folder, new, **on)
    assert 0 < summary.added < 10 and "the tarball is truncated after" in summary.rejected[f"{folder}/q.tar"]
    (folder / "q.tar").write_bytes(whole)
    again = arc2lake.ingest(folder, new, **on)
    assert again.ok and summary.added + again.added == 10


@pytest.mark.parametrize("place", [0.3, 0.5, 0.7, 0.9])
def test_nothing_of_a_corrupt_tarball_is_used(files, folder, new, on, place):
    data = bytearray(tarball(files[:10]))
    data[int(place * len(data))] ^= 1
    (folder / "q.tgz").write_bytes(data)
    with pytest.raises(Arc2LakeError, match="the tarball is damaged"):
        arc2lake.ingest(folder, new, **on)


def test_a_link_to_itself_is_one_rejected_file(files, folder, new, on):
    shutil.copy(files[0], folder)
    (folder / "loop.fits").symlink_to("loop.fits")
    summary = arc2lake.ingest(folder, new, **on)
    assert summary.added == 1 and "symbolic links" in summary.rejected[str(folder / "loop.fits")]


def test_tar_members_of_one_name_and_a_name_without_end(files, folder, new, on):
    with tarfile.open(folder / "twins.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        for path in files[:2]:
            archive.add(path, "star.fits")
        archive.add(files[2], "x" * 100_000)
    summary = arc2lake.ingest(folder, new, **on)
    assert summary.added == 2 and "a name or header beyond the limit" in str(summary.rejected)


def test_a_zip_bundle_with_tarballs_inside(files, cbv, lake, folder, new, on):
    with zipfile.ZipFile(folder / "bundle.zip", "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr("MAST/MANIFEST.HTML", "<html>")
        bundle.writestr("MAST/many.tar", tarball(files[3:], "w"))
        bundle.writestr("MAST/one.tgz", tarball(files[2:3], "w:gz"))
        for path in (*files[:2], cbv):
            bundle.write(path, f"MAST/{path.name}")
    with web_server(folder) as (url, _):
        assert arc2lake.run(f"{url}/bundle.zip", new, **on).ok
    assert_same_lake(new, lake)
    content = bytearray((folder / "bundle.zip").read_bytes())
    (folder / "cut.zip").write_bytes(content[:5000])
    content[100_000] ^= 1
    (folder / "bundle.zip").write_bytes(content)
    summary = arc2lake.ingest(folder, folder.parent / "other", **on)
    assert summary.added == 3 and {name.split("/in/")[1] for name in summary.rejected} == {
        "bundle.zip::MAST/many.tar",
        "cut.zip",
    }


def test_download_scripts_are_read_and_never_run(tmp_path):
    (script := tmp_path / "get.sh").write_text(
        f"#!/bin/sh\ntouch {tmp_path}/ran\necho see https://host/help\n# wget https://host/0.fits\n"
        "wget -q https://host/1.fits -a log\ncurl -f --output './a.fits' \\\n 'https://host/get?uri=mast:a/2.fits'\n"
    )
    assert [source.url for source in discover([script], {})] == [
        "https://host/1.fits",
        "https://host/get?uri=mast:a/2.fits",
    ]
    assert not (tmp_path / "ran").exists()
    script.write_text('curl "https://host/$STAR.fits"')
    with pytest.raises(Arc2LakeError, match="works out its URLs"):
        discover([script], {})


def test_a_folder_in_a_list_is_searched(sky, tmp_path):
    (tmp_path / "list.txt").write_text(f"{sky}\n")
    assert discover([tmp_path / "list.txt"], {}) == discover([sky], {})


@pytest.mark.parametrize(
    ("zero", "header"), [(0, {}), (0, {"BJDREFI": 0}), (2400000.5, {"BJDREFI": 2400000, "BJDREFF": 0.5}), (2400000, {})]
)
def test_times_are_counted_from_their_own_zero(files, tmp_path, zero, header):
    def shift(units):
        units[1].data["TIME"] += 2454833 - zero
        units[1].header.update(header)

    product = read(edited(files[0], tmp_path / "a.fits", shift))
    if zero and not header:
        assert "neither BKJD, BJD" in product.cause
    else:
        np.testing.assert_allclose(product.arrays["time"], read(files[0]).arrays["time"], rtol=0, atol=1e-9)


def test_null_integers_are_no_values(files, tmp_path):
    def with_nulls(columns):
        nulls = {"SAP_FLUX": np.r_[-9, 5 : 5 + 1638], "SAP_QUALITY": np.r_[-9, [4] * 1638]}
        return [fits.Column(c.name, "J", null=-9, array=nulls[c.name]) if c.name in nulls else c for c in columns]

    arrays = read(edited(files[0], tmp_path / "a.fits", with_columns(with_nulls))).arrays
    np.testing.assert_array_equal([arrays["sap_flux"][:2], arrays["quality"][:2]], [[np.nan, 5], [0, 4]])
