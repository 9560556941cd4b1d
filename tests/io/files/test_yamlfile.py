import pytest

from gammapy_spiseg.io.files.yamlfile import read_yaml

DOUBLING = "a0: &a0 [x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}]\n" for i in range(1, 40))


def test_aliases_and_merges_work(tmp_path):
    (tmp_path / "c").write_text("a: &a {x: 1, y: 2}\nb: {<<: *a, y: é}\n", encoding="utf-16")
    assert read_yaml(tmp_path / "c") == {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": "é"}}


def test_no_number_is_read_in_another_base(tmp_path):
    (tmp_path / "c").write_text("[0044, 12:30:05, -00:30:05.5, 0, 44, 0.5]")
    assert read_yaml(tmp_path / "c") == ["0044", "12:30:05", "-00:30:05.5", 0, 44, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DOUBLING, "YAML values, above the limit"),
        (CHAIN, "levels of YAML nesting, above the limit"),
        ("[" * 100_000, "nesting"),
        ("a: &a 1\nb: [" + "*a, " * 10_001 + "]", "YAML aliases, above the limit"),
        ("a: &a [*a]", "contains itself"),
        ("a: 1\na: 2\n", "line 2: not valid YAML: the key 'a' is given twice"),
        ("a: 1\nb: [1\n", "line 3: not valid YAML"),
        ("a: !!python/name:math.pi ''", "not valid YAML"),
        ("a: 2003-13-45", "not valid YAML"),
    ],
    ids=range(9),
)
def test_refusals_are_one_line(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(ValueError, match=f"c.yaml.*{cause}") as error:
        read_yaml(tmp_path / "c.yaml")
    assert "\n" not in str(error.value)
