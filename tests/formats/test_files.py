import pytest

import coupledsens as cs

TEXT = 'description = "5 µm, café"\n[parameters]\nk = -2.5\n[continuous.V]\ninitial = 1\nderivative = "k - V"\n'


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
        TEXT.replace("-", "−").encode(),
        TEXT.replace('"k - V"', "“k - V”").encode(),
    ],
)
def test_a_file_as_people_save_it(tmp_path, content):
    (path := tmp_path / "model.toml").write_text(TEXT, encoding="utf-8")
    clean = cs.load_model(path)
    path.write_bytes(content)
    assert cs.load_model(path) == clean


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("[species]\nX = \n", "line 2"),
        ("[specis]\nX = 1", "did you mean 'species'"),
        ("<html/>", "root element is <html>"),
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml>&a;</sbml>', "entities"),
        ("<neuroml>" + "<a>" * 300, "nested more than 200"),
        ('<neuroml><include href="https://example.invalid/cell.nml"/></neuroml>', "never fetched"),
        ('<neuroml><include href="absent.nml"/></neuroml>', "line 1.*absent.nml: no such file"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (path := tmp_path / "bad.txt").write_text(content)
    with pytest.raises(cs.InputError, match=f"bad.txt: .*{message}"):
        cs.load_model(path)


@pytest.mark.parametrize(
    "content", [TEXT.replace("µm, café", "нейрон").encode("cp1251"), TEXT.encode().replace(b"5", b"\xeb")]
)
def test_a_doubtful_encoding_is_not_guessed(tmp_path, content):
    (path := tmp_path / "model.toml").write_bytes(content)
    with pytest.raises(cs.InputError, match=r"line 1.*save the file as UTF-8"):
        cs.load_model(path)


def test_size_and_include_limits(tmp_path):
    with (path := tmp_path / "large.toml").open("wb") as file:
        file.truncate(51_000_000)
    with pytest.raises(cs.InputError, match="50 MB"):
        cs.load_model(path)
    for depth in range(40):
        (tmp_path / f"{depth}.nml").write_text(f'<neuroml><include href="{depth + 1}.nml"/></neuroml>')
    with pytest.raises(cs.InputError, match="32 levels"):
        cs.load_model(tmp_path / "0.nml")
