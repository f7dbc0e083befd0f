"""What a column's name hints of when it was recorded. It knows English, and the data can overrule it."""

import re
from collections.abc import Iterable

# Each hint is a pattern of the name's words, with the log odds that it adds to "before the offer". The first that
# matches counts, so `prior_orders` came before, `order_week` after, and `week` before.
_HINTS = (
    (r"(post|zip) ?code|post office|sales (region|area|district|territory|team|rep|agent|office)", 1.5),
    (r"after|afterwards|post|next|later|final|end|outcome|result|follow ?up|now|updated", -5.0),
    (r"before|prior|pre|previous|prev|baseline|initial|historic\w*|last year|ly|at (start|send|signup|launch)", 3.5),
    (r"arm|variant|treat\w*|control|holdout|offer|coupon|voucher|discount|promo\w*|creative|dose|explored", -2.0),
    (r"wave|batch|cohort|phase|strat\w+|block|rollout|ramp\w*|risk|assign\w*|enrol\w*|randomi[sz]\w*", 3.0),
    (r"(churn|credit|lead|model|propensity|uplift) (score|decile|band|grade)|predicted|eligib\w*", 3.0),
    (r"sign ?up|signed up|join\w*|regist\w*|acqui\w*|birth\w*|born|age|tenure|gender|sex", 2.5),
    (
        r"last|latest|recen\w*|since|current|new|status|order\w*|purchas\w*|bought|buy\w*|paid|pay\w*|sales?"
        r"|revenue|spen[dt]\w*|redeem\w*|redemp\w*|open\w*|click\w*|view\w*|visit\w*|sessions?|log ?ins?|logged|seen"
        r"|activ\w*|engag\w*|refund\w*|return\w*|unsub\w*|opt\w*|cancel\w*|churn\w*|renew\w*|conver\w*|respon\w*"
        r"|balance|points|used?|usage|appl\w*|approv\w*|accept\w*|complain\w*|tickets?|survey|rating|nps|review\w*"
        r"|upgrad\w*|downgrad\w*|ship\w*|deliver\w*|expir\w*|ends|until|due|bill\w*|donat\w*|gave|basket|cart|checkout|expected|reason",
        -3.0,
    ),
    (
        r"sen[dt]|mail(ed|ing)?|drop|launch\w*|start\w*|entry|entered|expos\w*|contact\w*|campaign|round|run|test"
        r"|experiment|list|source|region|country|city|district|area|zone|market|store|shop|branch|site|school|clinic"
        r"|team|agent|household|segment|group|platform|day|date|week|month|period|quarter",
        1.5,
    ),
)


def words_of(name: str) -> str:
    """A column's name as words in lower case, such as "sent on" for `sentOn`."""
    # Words end at a change to upper case, between a letter and a digit, and at anything that is neither.
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)|[\W_]+", " ", name).lower()


def hint_of(name: str) -> float:
    """The log odds that a column's name adds to its having been recorded before the offer; 0 if it says nothing."""
    words = words_of(name)
    for pattern, log_odds in _HINTS:
        if re.search(rf"\b(?:{pattern})\b", words):
            return log_odds
    return 0.0


def by_promise(names: Iterable[str]) -> list[str]:
    """Columns' names, with those likeliest to be a date or a batch first. A very wide table has only those screened."""
    return sorted(names, key=hint_of, reverse=True)
