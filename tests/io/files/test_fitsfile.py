import gzip
import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.io.files.fitsfile import check_version, open_fits, stamp_version, write_fits


def content(**header):
    stream = io.BytesIO()
    fits.BinTableHDU(Table({"x": np.arange(1000.0)}), name="T").writeto(stream)
    data = stream.getvalue()
    for key, value in header.items():
        start = data.index(f"{key:8}=".encode())
        data = data[:start] + str(fits.Card(key, value)).encode() + data[start + 80 :]
    return data


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_gzip_is_found_by_content(tmp_path, pack, name):
    (tmp_path / name).write_bytes(pack(content()))
    with open_fits(tmp_path / name) as hdus:
        data = hdus["T"].data
    assert data["x"].sum() == 499500


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@given(fraction=st.floats(0, 0.93))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, pack, fraction):
    path = tmp_path_factory.getbasetemp() / "cut.fits"
    whole = pack(content())
    # Cut exactly between two HDUs, a FITS file is still a valid one.
    path.write_bytes(whole[: int(fraction * len(whole)) | 1])
    with pytest.raises(ValueError, match=r"cut.fits: .*(truncated|not a FITS)"), open_fits(path):
        pass


def test_a_bad_gzip_checksum_is_noticed(tmp_path):
    packed = bytearray(gzip.compress(content()))
    packed[-6] ^= 1
    (tmp_path / "a").write_bytes(packed)
    with pytest.raises(ValueError, match="damaged"), open_fits(tmp_path / "a"):
        pass


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"NAXIS2": 10**12}, "unpacked bytes, above the limit"),
        ({"NAXIS2": 10**9}, "rows, above the limit"),
        ({"NAXIS2": -1}, "damaged FITS header"),
        ({"TFORM1": "Z"}, "damaged FITS file"),
    ],
)
def test_a_header_is_judged_before_its_data_are_read(tmp_path, header, cause):
    (tmp_path / "a").write_bytes(gzip.compress(content(**header)))
    with pytest.raises(ValueError, match=cause), open_fits(tmp_path / "a"):
        pass


@pytest.mark.parametrize("kind", [fits.Header, dict])
def test_format_version(kind):
    header = kind()
    with pytest.raises(ValueError, match="f: not written by gammapy_spiseg"):
        check_version(header, "f")
    stamp_version(header)
    check_version(header, "f")
    header[next(iter(header))] = 2
    with pytest.raises(ValueError, match="f: format version 2 is newer"):
        check_version(header, "f")


def with_checksums(path, ours):
    table = Table(
        {"x": np.arange(1000.0), "flag": np.arange(1000) % 2 == 0, "name": ["a b"] * 1000}
    )
    image = fits.ImageHDU(np.arange(3000, dtype=np.uint16))
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table, name="T"), image])
    if ours:
        stamp_version(hdus[0].header)
    write_fits(hdus, path, overwrite=True)
    return path.read_bytes()


def test_our_checksums_satisfy_astropy_and_repeat(tmp_path, caplog):
    content = with_checksums(tmp_path / "a.fits", ours=True)
    assert b"updated 2" not in content  # astropy's time stamp
    with fits.open(tmp_path / "a.fits") as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * 3
    with open_fits(tmp_path / "a.fits"):
        assert not caplog.text


@given(place=st.floats(0.1, 0.999), length=st.sampled_from([1, 4096]))
def test_damage_anywhere_in_our_file_is_an_error(tmp_path_factory, place, length):
    path = tmp_path_factory.getbasetemp() / "ours.fits"
    content = bytearray(with_checksums(path, ours=True))
    start = int(place * len(content))
    content[start : start + length] = bytes([content[start] ^ 1]) * len(content[start:][:length])
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"ours.fits: (damaged|truncated)"), open_fits(path):
        pass


def test_a_mismatch_in_anothers_file_is_a_warning(tmp_path, caplog):
    content = with_checksums(tmp_path / "a.fits", ours=False)
    (tmp_path / "a.fits").write_bytes(content[:8000] + bytes(4096) + content[12096:])
    with open_fits(tmp_path / "a.fits") as hdus:
        assert len(hdus["T"].data) == 1000
    assert "a.fits: the checksum fails for the data of HDU T" in caplog.text


def test_variables_in_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYDATA", str(tmp_path / "data"))
    monkeypatch.delenv("NODATA", raising=False)
    write_fits(fits.HDUList([fits.PrimaryHDU()]), "$MYDATA/a.fits")
    with open_fits("${MYDATA}/a.fits") as hdus:
        assert len(hdus) == 1
    with pytest.raises(FileNotFoundError, match=r"variable \$NODATA is not set"):
        write_fits(fits.HDUList([fits.PrimaryHDU()]), "$NODATA/a.fits")
    assert [path.name for path in tmp_path.rglob("*")] == ["data", "a.fits"]
