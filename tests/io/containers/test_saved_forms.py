"""A file as people save it gives the frame of the clean one, or a clear error."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from skpmu.io import ReadError


def european(text):
    return text.replace(",", ";").replace(".", ",")


def each_line(form):
    return lambda text: "".join(form(line) + "\n" for line in text.splitlines())


FORMS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "cr": lambda text: text.replace("\n", "\r"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "pipes": lambda text: text.replace(",", "|"),
    "decimal commas": european,
    "thousands points": lambda text: re.sub(r";(\d{3})(\d{3}),", r";\1.\2,", european(text)),
    "thousands spaces": lambda text: re.sub(r";(\d{3})(\d{3}),", ";\\1\xa0\\2,", european(text)),
    "thousands commas": lambda text: re.sub(r",(\d{3})(\d{3}\.\d+)", r',"\1,\2"', text),
    "quoted decimal commas": each_line(lambda line: '"' + european(line).replace(";", '","') + '"'),
    "negatives in brackets": lambda text: re.sub(r",-([\d.]+)", r",(\1)", text),
    "typeset minus": lambda text: text.replace(",-", ",−"),
    "spaces": lambda text: text.replace(",", " , "),
    "trailing separator": each_line(lambda line: line + ","),
    "titles": lambda text: "sep=,\nFrequency report,,,\n# Rate,30\n\n,,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n  \n,,,\n", 3) + ",,,\n\n",
    "units row": lambda text: text.replace("\n", "\n,V,deg,Hz\n", 1),
    "total row": lambda text: text + "Total,1,2,3\n",
    "header again": lambda text: text + text.splitlines()[0],
    "cut short": lambda text: text + "2024-03-25 10:00:10.000,2000",
    "open quote": lambda text: text.replace("\n", '\n"note,1,2,3\n', 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_form(signals, read, save, form):
    true = signals()
    names = ["Timestamp", "Tromsø VoltageMag", "Tromsø VoltageAng", "Tromsø Frequency"]
    text = true.table().to_csv(index=False, header=names, lineterminator="\n")
    true.check(read(save(FORMS[form](text)))[0], "Tromsø")


def test_columns_aligned_with_spaces(signals, read, save):
    true = signals()
    text = true.table(true.t).to_string(index=False, float_format="%.12f")
    true.check(read(save(text))[0], dated=False)
    true.check(read(save(text.replace(".", ",")))[0], dated=False)


def test_decimal_commas_with_three_digits_throughout(read, save):
    frame, _ = read(save("Time;Frequency\n0,000;59,987\n0,020;59,988\n0,040;60,001\n"))
    assert frame["freq_pmu"].tolist() == [59.987, 59.988, 60.001]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"", "a.csv", "empty"),
        ("Time,Frequency\n", "a.csv", "no rows"),
        ("Time,Frequency\n0,00,59,98\n0,02,59,97\n", "a.csv", "header has 2 fields"),
        ("Time,Frequency\nnoon,59.98\nlater,59.97\n", "a.csv", "readable stamp.*'noon'"),
        ("Time,Frequency\n0.00,0\n0.02,0\n", "a.csv", "no usable value"),
        (b"MATLAB 5.0 MAT-file", "a.mat", "MATLAB MAT file"),
        (b"\xaa\x31\x09\x14", "a.bin", r"C37\.118"),
        (b"\xd4\xc3\xb2\xa1", "a.pcap", "packet capture"),
        ("Station,1,1999\n8,4A,4D\n", "a.cfg", "COMTRADE"),
        ("--- file type: CFG ---\n", "a.cff", "COMTRADE"),
        ('{"time": [0, 1]}', "a.json", "JSON"),
        (bytes(range(256)), "a.csv", "binary"),
        (b"PAR1 and no more", "a.parquet", "Parquet"),
        (b"PK\x03\x04 and no more", "a.xlsx", "spreadsheet"),
        (gzip.compress(b"Time,Frequency\n" * 50)[:-9], "a.csv.gz", "damaged"),
        (",".join(["1"] * 10_001) + "\n", "a.csv", "limit of 10,000"),
        ("1" * 3_000_000, "a.csv", "longer than the limit"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_cannot_be_read_is_named(read, save, content, name, message):
    with pytest.raises(ReadError, match=message) as error:
        read(save(content, name))
    assert name in str(error.value)
    assert "\n" not in str(error.value)


TOKENS = [
    *(",", ";", "\t", "\n", "\r", '"', " ", "\0", ".", ":", "-", "@", "é", "\ufeff", "0", "9" * 25),
    *("NaN", "inf", "1e308", "-1e400", "1970-01-01 00:00:00", "9999-12-31 23:59:59", "12:00"),
    *("Time", "Date", "station", "Tag", "Value", "Status", "delta_G1", "V Real", "[deg]", "VA"),
]


def mangled(text, rng):
    """The text after a few random edits of characters, cells, rows and columns."""
    for _ in range(rng.integers(1, 5)):
        rows = [line.split(",") for line in text.split("\n")]
        at, row = rng.integers(len(text) + 1), rng.integers(len(rows)) * rng.integers(2)
        column, token = rng.integers(len(rows[row])), TOKENS[rng.integers(len(TOKENS))]
        match rng.integers(9):
            case 0:
                text = text[:at] + token + text[at + rng.integers(20) :]
                continue
            case 1:
                text = text[:at] if rng.integers(2) else text[at:]
                continue
            case 2 | 3:
                rows[row][column] = token
            case 4:
                rows[1:] = [[*r[:column], token, *r[column + 1 :]] for r in rows[1:]]
            case 5:
                rows = [r[:column] + r[column + 1 :] for r in rows]
            case 6:
                rows = [r + r[column : column + 1] for r in rows]
            case 7:
                rows[1:] = [rows[i] for i in rng.integers(len(rows), size=len(rows))]
            case 8:
                rows = rows[: rng.integers(1, 5)]
        text = "\n".join(",".join(r) for r in rows)
    return text


def specimens(true):
    table = true.table().assign(Status=0)
    days = {"Date": true.text("%d/%m/%Y"), "Time": true.text("%H:%M:%S.%f").str[:-2]}
    tables = [
        table,
        pd.concat([table.assign(TermID=1), table.assign(TermID=2)]),
        table.melt("Timestamp", var_name="Tag", value_name="Value"),
        table.drop(columns="Timestamp").assign(**days),
        pd.DataFrame({"time": true.t, "delta_G1": true.va, "omega_G1": true.freq - 60}),
    ]
    body = true.table(true.t).to_csv(index=False, header=False)
    uneven = np.r_[true.t[:20], true.t[19:-1] + 0.01]
    rotor = {"delta GENROU 1": true.va, "omega GENROU 1": true.freq / 60, "a Bus 1": true.rad}
    tables.append(pd.DataFrame({"Time [s]": uneven, **rotor}))
    tables.append(true.table(1711360800 + np.floor(true.t)).assign(FRACSEC=true.t % 1 * 2**20))
    return [t.to_csv(index=False) for t in tables] + [
        "Time,X,X,X\nT,VM,VA,F\nsec,KV,DEG,HZ\n12/31/1899,Ln,Ln,Ln\n" + body
    ]


@pytest.mark.parametrize("seed", range(8))
def test_any_mangled_table_gives_a_frame_or_a_read_error(signals, read, save, seed):
    rng = np.random.default_rng(seed)
    text = specimens(signals(n=40))[seed]
    n_read = 0
    for _ in range(60):
        keywords = [{}, {}, {"rate": 30}, {"timezone": "Europe/Oslo"}, {"chunksize": 7}][
            rng.integers(5)
        ]
        try:
            result, report = read(save(mangled(text, rng)), **keywords)
        except ReadError as error:
            assert "\n" not in str(error)
            continue
        frame = pd.concat(result) if isinstance(result, list) else result
        assert frame.index.is_monotonic_increasing and frame.index.is_unique
        assert frame.columns.is_unique and not np.isinf(frame.to_numpy()).any()
        assert report.n_frames == len(frame.dropna(how="all")) > 0
        n_read += 1
    assert 0 < n_read < 60


@pytest.mark.parametrize(
    ("site", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Юг", "cp1251"),
        ("北京", "gbk"),
        ("東京", "cp932"),
        ("Luleå", "cp1252"),
    ],
)
def test_code_pages(signals, read, save, site, encoding):
    true = signals()
    names = ["Timestamp", *(f"{site} {name}" for name in true.table().columns[1:])]
    true.check(read(save(true.table().to_csv(index=False, header=names).encode(encoding)))[0], site)


def test_a_stated_encoding(read, save):
    path = save("time,freq_Łódź\n0.0,50.01\n0.1,50.02\n".encode("cp1250"))
    assert list(read(path, encoding="cp1250")[0]) == ["freq_Łódź"]
    with pytest.raises(ReadError, match="encoding='klingon' is unknown"):
        read(path, encoding="klingon")


def test_a_name_far_down_the_file_shows_the_encoding(signals, read, save):
    tables = [signals(n=3000).table().assign(Station=name) for name in ("North", "Москва")]
    frame, _ = read(save(pd.concat(tables).to_csv(index=False).encode("cp1251")))
    assert "freq_Москва" in frame


@pytest.mark.parametrize("magic", [b"FuP_pHyS", b""])
def test_a_binary_file_with_a_long_head_of_text(read, save, magic):
    numbers = np.random.default_rng(0).uniform(1, 300, 20_000).astype("<f4")
    with pytest.raises(ReadError, match="binary"):
        read(save(magic + b"VOLT 1 [NORTH 345.00]".ljust(32) * 400 + numbers.tobytes(), "a.out"))
