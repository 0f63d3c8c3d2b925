import pytest

from jaxsz import InputError
from jaxsz.configuration.loading import load_config, read_config
from jaxsz.configuration.specs import network_spec
from jaxsz.training.model_checks import check_model
from jaxsz.training.stages import outline_stages


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("distill", {"model.size": "smal"}, "Did you mean 'small'"),
        ("bcnn", {"stages.cnn.network": "cnnn"}, "Did you mean 'cnn'"),
        ("bcnn", {"stages.head.start_from": "cnn.convlstm"}, "weights in common"),
    ],
)
def test_mistakes_in_earlier_stages_are_found_without_data(source, settings, message):
    with pytest.raises(InputError, match=message):
        check_model(load_config(source, settings))


def test_another_networks_key_gets_a_warning_and_nobodys_an_error(capsys):
    config = read_config("cnn")
    config.model.dropout = 0.1
    check_model(config)
    assert "ignores model.dropout." in capsys.readouterr().err
    config.model.normalization = "sqrt_l2"
    with pytest.raises(InputError, match=r"Did you mean 'model\.normalisation'"):
        check_model(config)


@pytest.mark.parametrize("key", ["distill.temperature", "detection.merge_s"])
def test_a_setting_that_does_nothing_is_named(key, capsys):
    check_model(load_config("cnn"))
    assert not capsys.readouterr().err
    check_model(load_config("cnn", {key: 2}))
    assert f"ignores {key}." in capsys.readouterr().err


def test_a_saved_teacher_leaves_the_stages_that_others_start_from():
    config = load_config("bcnn", {"stages.finetune.teacher": "cnn", "distill.teacher": "run"})
    assert list(outline_stages(config, network_spec(config, 2))) == ["cnn", "head", "finetune"]
