"""No flag's second value replaces its first."""

import json

import pytest

from bjq_py.cli.parser import make_parser

from helpers.samples import one_stage_frame

COMMANDS = make_parser()._subparsers._group_actions[0].choices
FLAGS = {
    f"{command} {action.option_strings[0]}": (command, action)
    for command, parser in COMMANDS.items()
    for action in parser._actions
    if action.option_strings and action.nargs != 0
}
ANALYZE = ["analyze", "trial.csv", "--time=time", "--event=event", "--treatment=arm"]
ANALYZE += ["--horizon=12", "--model=linear", "--folds=2", "--json"]


def parse(command, action, values):
    operands = [each.dest for each in COMMANDS[command]._actions if not each.option_strings]
    flags = [f"{action.option_strings[0]}={value}" for value in values]
    return getattr(make_parser().parse_args([command, *operands, *flags]), action.dest)


@pytest.mark.parametrize(("command", "action"), FLAGS.values(), ids=FLAGS)
def test_a_list_adds_up_and_any_other_flag_must_agree(command, action, capsys):
    first, second = action.choices or ("11", "22")
    if "," in action.metavar or isinstance(parse(command, action, [first]), list):
        first, second = ("A=11", "B=22") if "=" in action.metavar else (first, second)
        both = str(parse(command, action, [first, second]))
        assert (first in both, second in both) == (True, True)
        return
    assert parse(command, action, [first, first]) == parse(command, action, [first])
    with pytest.raises(SystemExit, match="2"):
        parse(command, action, [first, second])
    assert f"{action.option_strings[0]} is given twice" in capsys.readouterr().err


def test_a_first_value_that_is_the_default_counts():
    with pytest.raises(SystemExit, match="2"):
        make_parser().parse_args(["reproduce", "--seed=0", "--seed=1"])


def test_two_lists_give_the_analysis_of_one(bjq):
    once = bjq(*ANALYZE, "--covariates=x,z,site", "--propensity=A=0.4,B=0.6")
    twice = ["--covariates=x", "--covariates=z,site", "--propensity=A=0.4", "--propensity=B=0.6"]
    assert bjq(*ANALYZE, *twice) == once


@pytest.mark.parametrize(
    "flags",
    [
        "--min-gain=B=1 --min-gain=B=2",
        "--utilities=A=1,B=1,A=0.5",
        "--label=x=One --label=x=Two",
        "--set=pooled=true --set=pooled=false",
        "--set=model=cox",
    ],
)
def test_a_key_has_one_value(bjq, flags):
    assert "Keep one." in bjq(*ANALYZE, "--covariates=x", *flags.split(), status=2)


@pytest.mark.parametrize("name", ["Smoker (choice=Yes, current)", "dose,mg", "x, squared"])
def test_a_name_may_have_a_comma(bjq, name):
    def effects(*flags):
        return json.loads(bjq(*ANALYZE, *flags))["effects"]

    (expected,) = effects("--covariates=x,z", "--modifiers=z")
    expected["modifiers"][0]["covariate"] = name
    one_stage_frame().rename(columns={"z": name}).to_csv("trial.csv", index=False)
    for listed in (f"x,{name}", f'x, "{name}"'):
        assert effects("--covariates", listed, "--modifiers", name) == [expected]


def test_an_arm_may_have_a_comma(bjq):
    frame = one_stage_frame()
    frame.replace({"arm": {"B": "B, low dose"}}).to_csv("trial.csv", index=False)
    flags = [*ANALYZE, "--covariates=x", "--keep-open"]
    assert bjq(*flags, "A,B, low dose") == bjq(*flags, 'A,"B, low dose"')
