"""A setting that is given twice loses neither value."""

import pytest

import pas_spark
from pas_spark import PasError, cli
from pas_spark.cli import flags
from tests.helpers import COLUMNS, make_rows


def settings_of(line, *configs):
    given = flags.parse(["estimate", *line.split()])
    return flags.to_settings("estimate", {name: given[name] for name in given if name in flags.DECLARATIONS}, *configs)


@pytest.fixture
def configs(tmp_path):
    def write(*texts):
        paths = [tmp_path / f"{number}.yaml" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return [str(path) for path in paths]

    return write


def test_lists_add_up_and_an_equal_value_may_come_again():
    settings = settings_of("--by a --by b c --label-map x=1 --label-map y=0 x=1.0 --alpha 0.1 --alpha .10")
    assert (settings.by, settings.label_map, settings.alpha) == (["a", "b", "c"], {"x": 1, "y": 0}, 0.1)
    assert settings_of("--no-softmax --no-softmax").softmax is False and settings_of("--overwrite").overwrite is True


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate --id a --id b", "--id is given twice, as 'a' and as 'b'"),
        ("rollup --output=a --output b", "--output is given twice"),
        ("estimate --bounds 0 1 --bounds 0 5", "--bounds is given twice"),
        ("score --overwrite --no-overwrite", "--overwrite and --no-overwrite are both given"),
        ("estimate --label-map good=1 --label-map good=0", "'good' twice, as 1 and as 0"),
        ("estimate --label-map good=1 Good=0", "'Good' twice"),
        ("demo --groups 2000 --problems 3", "--groups is given twice"),
    ],
)
def test_two_different_values_are_refused(line, message, capsys):
    assert cli.main(line.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("label_map", [{"yes": 1, "YES ": 0}, {1: 1, "1": 0}])
def test_one_class_cannot_have_two_numbers(label_map):
    with pytest.raises(PasError, match="twice"):
        pas_spark.estimate(make_rows(), **COLUMNS, label_map=label_map)


def test_two_configs_add_up(configs):
    paths = configs("by: a\nlabel: y\nlabel_map: {x: 1}\nid:", "by: [a, b]\nlabel: y\nlabel_map: {z: 0}\nid: item")
    settings = settings_of("", *paths)
    assert (settings.by, settings.label, settings.id) == (["a", "b"], "y", "item")
    assert settings.label_map == {"x": 1, "z": 0}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (("label: a", "label: b"), "disagree on label"),
        (("label_map: {x: 1}", "label_map: {x: 0}"), "'x' twice"),
        (("label_map: {x: 1, x: 0}",), "'x' a second time"),
    ],
)
def test_configs_that_disagree_are_refused(configs, texts, message, capsys):
    assert cli.main(["estimate", *(f"--config={path}" for path in configs(*texts))]) == 2
    assert message in capsys.readouterr().err


def test_a_flag_settles_what_configs_disagree_on(configs):
    settings = settings_of("--label c --by k", *configs("label: a\nby: i", "label: b\nby: j"))
    assert (settings.label, settings.by) == ("c", ["k"])
