"""The library's remedies, in the terms of the command line."""

import ast
import re
import shlex

from bjq_py.checks.phrases import spelled

_FLAGS = (
    "causes|censored_value|censoring|cluster|event_value|folds|id|keep_open|min_gain|"
    "min_propensity|modifiers|propensity|reference|tailor_on|trim|arms_depend_on"
)
_OF_A_STAGE = ("keep_open", "arms_depend_on", "tailor_on")
_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|\{\}|-?\d+(?:\.\d+)?|True|False"""
_LEAVE_OUT = "leave those rows out with --where"
_PHRASES = {
    r"\w+= \((--[\w-]+)\)": r"\1",
    r"Stage\(\.\.\., (.*?\])\)": r"\1",
    r"(Column ('[^']*') is missing in .*)Remove the patients who got no first treatment": (
        r'\1Leave them out with --where "\2 is not missing"'
    ),
    r"""(--where ")'([\w.]+)'""": r"\1\2",
    r"remove those rows": _LEAVE_OUT,
    r"Remove the patients who are not to count": _LEAVE_OUT.capitalize(),
    r"If they are a patient's decisions, use Trial\.from_start_stop\. If they are endpoints, keep "
    r"those of one": "If they are endpoints or periods, keep one row of each patient with --where",
    r"Keep one row per patient,": "Keep one row per patient with --where,",
    r"or merge or drop the arm": "or leave the arm out with --where",
    r"pass event_value=0\. The command line also has --censored": "give it as --censored",
    r"Convert it with pd\.to_numeric": "Correct it",
    r"declare (?:the column|it) categorical": "name the column in --categorical",
    r"Convert it to plain numbers, such as days since the first decision": (
        "For follow-up, give --start-date and --end-date. Any other column must be plain numbers"
    ),
    r"list the column in labels=": "name the column in --categorical",
    r"make it missing if": "name it in --missing if",
    r"(Column '([^']*)' is (\S+) in .*)Make those values missing": r'\1Give --missing "\2 == \3"',
    r"Name the decimal mark": "Give --decimal",
    r"Name the file's encoding": "Give --encoding",
    r"name its encoding": "give --encoding",
    r"Name one as the sheet": "Name one with --sheet, or with --join-sheet for a joined file",
    r"the Trial's covariates": "--covariates",
    r"declared with the Trial's causes=": "declared with --causes. Pick one with --cause",
    r" For a single arm, use BuckleyJames on its own\.": "",
    r"Pass objective= with a horizon, .*": "Give --horizon.",
    r"Use RestrictedMean or SurvivalAt": "Use --objective rmst or --objective survival",
    r"QLearner\('(\w+)'\)": r"--model \1",
    r"use (ContrastLearner)": r"use --learner \1",
    r"\. (\w*Learner) can\.": r". Use --learner \1.",
    r"Lower max_depth or max_bins": "Lower --set max_depth or --set max_bins",
    r"Use a restricted mean or a stiffer learner, or raise max_iter": "Try another --model",
    r"Raise it, or use boosting, such as 'componentwise'": "Try --model componentwise",
    r"Use 'cox' or 'forest'": "Use --model cox or --model forest",
    r" Consider setting n_steps\.": "",
    r"\b(kernel|pseudo_values)='([\w-]+)'": r"--set \1=\2",
}


def for_command_line(message: str, has_config: bool = False) -> str:
    """With a configuration file, what belongs to one stage goes there."""
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)

    def as_flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if has_config and name in _OF_A_STAGE:
            return f"{name}{f' = {value}' if value else ''} in the TOML file"
        flag = f"--{name.replace('_', '-')}"
        return " ".join(f"{flag} {each}" for each in _as_arguments(value)) if value else flag

    message = re.sub(rf"(?<![\w'-])({_FLAGS})=(?:({_VALUE})|(?!\w))", as_flag, message)
    bare = "|".join(name for name in _FLAGS.split("|") if "_" in name)
    return re.sub(rf"(?<![\w'-])({bare})()\b(?! =| in the TOML|')", as_flag, message)


def _as_arguments(code: str) -> list[str]:
    try:
        value = ast.literal_eval(code)
    except (ValueError, SyntaxError):
        return [code]
    texts = list(map(spelled, value if isinstance(value, list | dict) else [value]))
    # A code with a comma in it needs a flag of its own.
    return list(
        map(shlex.quote, texts if any("," in each for each in texts) else [",".join(texts)])
    )
