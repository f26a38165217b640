"""Read an analysis's sentences back, as a referee would, and hold them against its tables.

Only public results are used, and none of the code that wrote the sentences.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.data.measures import find_measure

_NUMBER = r"(-?[\d,]*\.?\d+(?:e[-+]\d+)?)"
_POSSIBLE = {"PR": (0, 1), "PLO": (0, 1), "COR": (-1, 1), "ZCOR": (-1, 1)}


def faults(analysis: bm.Analysis, reading: str | None = None) -> list[str]:
    """What the reading says that its tables do not. By default it is the analysis's own."""
    text = analysis.reading if reading is None else reading
    checks = (_count, _estimates, _sides, _heterogeneity, _modes, _models, _moderators)
    return [fault for check in checks for fault in check(analysis, text)]


def _find(pattern: str, text: str) -> tuple[str, ...]:
    found = re.search(pattern.replace("#", _NUMBER), text)
    return found.groups() if found else ()


def _agree(printed: tuple[str, ...], values: Any) -> bool:
    """Whether each value, rounded as far as the printed number is, gives that number."""
    if len(printed) != len(values):
        return False
    for word, value in zip(printed, values, strict=True):
        digits, _, power = word.replace(",", "").partition("e")
        unit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        if abs(float(word.replace(",", "")) - value) > 0.501 * unit:
            return False
    return True


def _count(analysis: bm.Analysis, text: str) -> Iterator[str]:
    k, cluster = len(analysis.studies), analysis.cluster
    clusters = k if cluster is None else analysis.studies.frame[cluster].nunique()
    expected = f"{k:,} stud" if clusters == k else f"{k:,} effects in {clusters:,} cluster"
    if expected not in "".join(_find(r"(?:^|\. )((?:Across|In) [^.]*)", text)) or (
        clusters < k and f"{k:,} studies" in text
    ):
        yield f"it does not open with {expected!r}"


def _estimates(analysis: bm.Analysis, text: str) -> Iterator[str]:
    row, code = analysis.comparison.loc[analysis.headline], analysis.studies.measure
    back = find_measure(code).back
    mean = _find(r"pooled [^.]*? is # \(95% credible interval # to #\)", text)
    new = _find(r"In a new study, [^.]*? between # and # with 95%", text)
    if not _agree(mean, back(row[["mu", "mu_lower", "mu_upper"]].to_numpy(float))):
        yield "the pooled estimate is not the table's"
    if not _agree(new, back(row[["pred_lower", "pred_upper"]].to_numpy(float))):
        yield "the range for a new study is not the table's"
    if code in _POSSIBLE:
        effects = re.sub(r"(phi = |For each increase|The [a-z ]+, ').*?\)", "", text)
        pairs = re.findall(r"[( ]#(?:, | to | and )#[) ]".replace("#", _NUMBER), effects)
        pairs += re.findall(r"\(#, #\)".replace("#", _NUMBER), repr(analysis))
        stated = np.array([float(x) for pair in (*pairs, mean, new) for x in pair])
        if not np.array_equal(stated, stated.clip(*_POSSIBLE[code])):
            yield "it states an impossible value"


def _sides(analysis: bm.Analysis, text: str) -> Iterator[str]:
    row, measure = (
        analysis.comparison.loc[analysis.headline],
        find_measure(analysis.studies.measure),
    )
    said = _find(r"The (?:whole )?interval (lies above|lies below|includes)", text)
    if measure.null is None:
        yield from ["it takes a side of a null that does not exist"] * bool(said)
        return
    side = "lies above" if row["mu_lower"] > 0 else "includes"
    if said != ("lies below" if row["mu_upper"] < 0 else side,):
        yield "the interval's side of no effect is wrong"
    if change := _find(r"about #% (lower|higher)", text):
        percent = 100 * (np.exp(row["mu"]) - 1) * (1 if change[1] == "higher" else -1)
        yield from ["the percentage change is wrong"] * (not _agree(change[:1], [percent]))
    below = analysis.fits[analysis.headline].predictive(at="studies").cdf(0)
    side, share = _find(r"true value lies (above|below) \S+ is (?:over )?#%", text) or ("", "0")
    expected = min(100 * (below if side == "below" else 1 - below), 99.9)
    if not _agree((share,), [expected]):
        yield "the chance for a new study is wrong"


def _heterogeneity(analysis: bm.Analysis, text: str) -> Iterator[str]:
    plain = text.replace("over ", "")
    said = _find(r"make up #% of the variation[^.]*? interval #% to #%", plain)
    own = analysis.fits[analysis.headline].heterogeneity().table.iloc[0].clip(upper=99.9)
    said = said or 3 * _find(r"make up #% of the variation[^.]*? \S+% at both ends", plain)
    if not _agree(said, own):
        yield "I² is not the model's"
        return
    check = analysis.cross_checks.get("REML, three-level", analysis.cross_checks.get("REML"))
    # REML can put tau² at 0, which no credible interval reaches.
    if check and check.i2 > 5 and not float(said[1]) - 5 < check.i2 < float(said[2]) + 5:
        yield f"I² is far from REML's {check.i2:.0f}%"


def _rivals(analysis: bm.Analysis) -> tuple[pd.DataFrame, str]:
    """The scores of the models with the headline's likelihood and priors, and their names' end."""
    end = "".join(_find(r"(, (?:exact|filtered|\w+ priors).*)", analysis.headline))
    counted = analysis.to_dict()["comparison_of_counts"]
    table = pd.DataFrame(counted).set_index("model") if counted else analysis.comparison
    return table[table.index.str.endswith(end)], end


def _modes(analysis: bm.Analysis, text: str) -> Iterator[str]:
    table, end = _rivals(analysis)
    table = table.rename(index=lambda name: name.removesuffix(end))
    said = _find(r"finds (one|\d+) mode", text)
    if "smooth mixture" not in table.index or not table["converged"]["smooth mixture"]:
        yield from ["it judges a shape without a converged mixture"] * bool(said)
    elif "Apart from th" not in text:
        if [x.replace("one", "1") for x in said] != [str(table["n_modes"]["smooth mixture"])]:
            yield "the number of modes is not the table's"
        claims = re.search("describe few studies|clearly not normal|and (a )?long tails? o", text)
        normal = table["elpd"].filter(like="-level").min()
        if claims and table["elpd"]["smooth mixture"] < normal + 4:
            yield "it claims a shape that predicts no better"


def _models(analysis: bm.Analysis, text: str) -> Iterator[str]:
    table, headline = _rivals(analysis)[0], analysis.headline
    lead = table["elpd"] - table["elpd"][headline]
    if _find(r"numbers are from the '([^']+)' model", text) != (headline,):
        yield "it names another model"
    worse = re.findall("'([^']+)'", "".join(_find(r"([^.]*) predicts? clearly worse", text)))
    if (lead[worse] > -4).any():
        yield "a model that is not far behind is called clearly worse"
    if set(re.findall(r"'([^']+)' scores higher", text)) != set(lead.index[lead >= 4]):
        yield "the models that score much higher are not the ones explained"
    for words, best in (
        ("(?:both )?the smallest D", table["dm"].idxmin()),
        ("the best l", lead.idxmax()),
    ):
        if _find(rf"'([^']+)' has {words}", text) not in ((best,), ()):
            yield "it names the wrong model as first"
    if "mixture" in analysis.fits and analysis.fits["mixture"].converged:
        phi = analysis.fits["mixture"].summary().loc["phi", "median"]
        if not _suits(phi, _find(r"phi = # [^.]*?.*? I² too (small|large)", text)):
            yield f"what it says of phi does not suit {phi:.2f}"


def _suits(phi: float, said: tuple[str, ...]) -> bool:
    if not said:
        return 0.5 <= phi <= 2
    # A rough phi is rounded to tens, so its last zero is no digit.
    printed = re.sub(r"^([\d,]+)0$", r"\g<1>e+1", said[0])
    return _agree((printed,), [phi]) and (said[1] == "small") == (phi > 1) and not 0.67 < phi < 1.5


def _moderators(analysis: bm.Analysis, text: str) -> Iterator[str]:
    found, fit = analysis.to_dict()["moderators"], analysis.fits[analysis.headline]
    for name in fit.model.design.columns:
        if repr(name) not in text:
            yield f"it says nothing of {name!r}"
    for test in found["tests"]:
        name, start = test["term"], ("By ", "For each increase")
        own = [x for x in text.splitlines() if x.startswith(start) and repr(name) in x]
        line = min(own, key=lambda x: x.index(repr(name)), default="")
        said = _find(r"(clearly differ|trend is clear|no clear)", line)
        if line and (said != ("no clear",)) != (test["p"] < 0.05):
            yield f"the verdict on {name!r} is not its test's"
        yield from (_categories if name in found["subgroups"] else _slope)(analysis, name, line)


def _categories(analysis: bm.Analysis, name: str, line: str) -> Iterator[str]:
    fit = analysis.fits[analysis.headline]
    table = fit.subgroups(name, separate_tau=analysis.separate_tau).table
    for label, row in table.iterrows():
        words = re.escape(repr(str(label))) + r" \((?:95% credible interval )?# to #; ([\d,]+) "
        said = _find(f"# for {words}", line)
        if (said or len(table) <= 6) and not _agree(said, row[["estimate", "lower", "upper", "k"]]):
            yield f"the mean of {label!r} is not the table's"


def _slope(analysis: bm.Analysis, name: str, line: str) -> Iterator[str]:
    table = analysis.fits[analysis.headline].summary()
    said = _find(r"increase of # in .*? (multiplied|changes) by #.*? interval # to #\)", line)
    if said and "on average" not in line:  # A mixture's beta is not its whole slope.
        step = float(said[0].replace(",", ""))
        slope = step * table.loc[f"beta[{name}]", ["mean", "lower", "upper"]].to_numpy(float)
        if not _agree(said[2:], np.exp(slope) if said[1] == "multiplied" else slope):
            yield f"the slope of {name!r} is not the table's"
