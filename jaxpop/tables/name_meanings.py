"""What a column's name says of its content."""

import re

_THINGS = (
    "sample|subject|patient|participant|respondent|specimen|individual|customer|student|person|"
    "animal|gene|probe|record|case|row|obs|observation|serial|item|run|trial"
)
_ID = re.compile(
    rf"(.* )?(id|uid|uuid|identifier)( \d+)?|id .*|({_THINGS})(id| ?(number|num|no|nr|#|code))"
    r"|row ?names?|(zip|post|postal) ?code|zip|fips|barcode"
)
_LABEL = re.compile(r"(.* )?(name|label|symbol)s?|country|state|city|region|variable|feature")
THING = re.compile(_THINGS)
# These name measurements too (NO, a refractive index), so the values must look the part.
COUNTER = re.compile(r"index|idx|no|nr|num|number|#|key|code|seq")
REFERENCE = re.compile(
    rf"(.* )?(account|acct|phone|tel|ssn|mrn|isbn|ean|ref|reference|tag|order|invoice|ticket|"
    rf"household|user|member|{_THINGS}|number|num|no|nr|#|key|code)"
)
DATE = re.compile(r"(.* )?(date|datum|fecha|datetime|timestamp|dob)( .*)?")
EVENT = re.compile(
    r"(.* )?(day|when|visit|start|end|born|birth|sampled|collected|measured|recorded|created|"
    r"updated|admitted|discharged)( on| at)?"
)
TIME = re.compile(r"(.* )?(year|yr|jahr|age|month|week|day|hour|time)s?( .*)?")


def suggests(name: str, meaning: re.Pattern[str]) -> bool:
    """Names are compared as words: PatientID, patient_id and Patient.ID are all "patient id"."""
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return meaning.fullmatch(" ".join(words)) is not None


def is_id_name(name: str) -> bool:
    return suggests(name, _ID)


def names_rows(name: str) -> bool:
    """Whether this is what people call a column of row labels."""
    return any(suggests(name, meaning) for meaning in (_ID, THING, _LABEL))


def is_index_name(name: str) -> bool:
    """What pandas, R's readr and polars call a column that had no name."""
    return re.fullmatch(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_0__", name) is not None


def leftover_r_columns(names: list[str]) -> range:
    """The leading X, X.1, ... that R's read.csv makes of saved row names. X before Y is a place."""
    count = 0
    while count < len(names) and (
        is_index_name(names[count]) or re.fullmatch(r"X(\.\d+)?", names[count])
    ):
        count += 1
    return range(0 if count == len(names) else count - (names[count] == "Y"))
