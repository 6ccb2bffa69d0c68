"""General wordings of refusals, as patterns for text in lower case.

A row of the table knows one vendor's message. These know a kind of sentence, whoever says it.
"""

import re

# The prompt is too long, in terms of tokens or of the context.
DOES_NOT_FIT = (
    r"\b(prompt|input|messages?|conversation|request)\b[^.\n]{0,50}(too long|too large|exceed)"
    r"[^.\n]{0,60}(\btokens?\b|context)(?![^.]*per (min|day|sec))"
    r"|(input|prompt) tokens?[^.\n]{0,30}exceed|too many (input |prompt )tokens"
    r"|too many tokens[^.\n]{0,30}exceed"
    r"|token count[^.\n]{0,40}only supports"
    r"|context (window|length|size|limit)[^.\n]{0,30}(exceed|overflow)|context overflow"
    r"|(reduce|shorten) (the length of )?(the |your )(messages|prompt|input|conversation)"
)

# What was asked, or what the model wrote, is against the backend's rules.
AGAINST_POLICY = (
    r"flagged|guardrail|prompt injection|jailbreak|violat\w* [^.\n]{0,40}(polic|guideline|terms)"
    r"|content[ _]?(polic|filter|moderation|safety)|usage[ _](polic|guideline)"
    r"|(safety|moderation)[ _](system|check|filter|polic|reason|violation|blocked|review)"
    r"|(blocked|rejected|refused|flagged|filtered) (by|due to|for|because of) [^.\n]{0,30}"
    r"(safety|moderation|content)"
    r"|\b(content|prompt|output)\b[^.\n]{0,40}\bblocked|(?<!un)censor"
    r"|(unsafe|inappropriate|harmful|prohibited|sensitive|high.risk)[ _]?"
    r"(or \w+ )?(content|words?|information|material|generation|prompt)"
    r"|considered high risk|put \w*sensitive"
    r"|\b(?!data|access)\w{1,30}_policy\b|policy_violation|敏感|违规|不安全|内容审核|内容安全"
)
# A server's error may only mention the filter that broke, so it has to say this too.
REFUSED = r"block|violat|flagged|refus|reject|detect|filtered|sensitive|inappropriate|敏感|违规"
REFUSED += "|拦截|safety reasons"
# Such words also come when an account is closed or limited, or the check is down or badly set up.
NOT_THE_CONTENT = (
    r"\b(account|organi[sz]ation|key|access|user)\b[^.\n]{0,60}"
    r"(suspended|disabled|deactivated|terminated|banned|revoked)|(disabled|suspended) (in|for) this"
    r"|quota|too many requests|unavailable|timed? ?out|(access|data|control) polic"
    r"|guardrail ?(config|identifier|version|restriction)"
)

# The backend does not know a field; it does not know it or does not offer it; it finds any fault.
UNKNOWN = (
    r"unrecogni[sz]ed|unknown (?:field|param|name|arg|key|propert)|not permitted|extra_forbidden"
    r"|unexpected (?:key|field|param|propert|\[?['\"`])|additional propert|is unsupported"
    r"|unsupported (?:param|field|arg)"
)
UNSUPPORTED = rf"{UNKNOWN}|unsupported|(?:not|n't) (?:support|allowed|enabled)|deprecated"
COMPLAINT = (
    rf"{UNSUPPORTED}|(?<!generated )(?<!request is )\binvalid\b(?! request| argument)"
    r"|not (?:a )?valid|supported|unexpected value"
    r"|\b(?:must|should)\b|cannot (?:both|be|use|pass)|is allowed|is required|requires|mandatory"
    r"|unknown variant|\brange\b|exceed(?!ed)|too (?:long|large|many|high|low|big|small)|at most"
    r"|maximum|without a?n? ?`?\w*(?:tool|func)|no tool (?:output|call)|not match|ensure that"
    r"|type is unavailable|\binstead\b|范围|不支持"
)

_GONE = (
    r"not found|(?:does not|doesn't|not) exist|not (?:available|supported|recogni[sz]ed|served)"
    r"(?! (?:with|for (?:tool|func|stream)))|unknown|invalid|retired|decommissioned|discontinued"
    r"|deprecated|removed|shut down|sunset|no longer (?:available|supported|exists|served)"
    r"|reached (?:its |the )?end"
)


def unknown_model(model: str) -> str:
    """The backend does not have this model, or has it no longer."""
    name = rf"[`'\"\[]?(?<![\w-]){re.escape(model.lower())}(?![\w-])[`'\"\]]?"
    # "The seed for this model is invalid" is about the seed.
    as_subject = "".join(
        rf"(?<!{word} )(?<!{word} the )(?<!{word} this )" for word in ("for", "with", "by", "on")
    )
    is_gone = rf"(?:is |was |has |has been )?(?:{_GONE})"
    return (
        rf"\b(?:unknown|invalid|unrecogni[sz]ed|unsupported|no such) model(?: name| id)?"
        rf"(?:\W*$|\. |[^.\n]{{0,30}}{name})"
        rf"|{as_subject}\bmodel(?: version| id| name| identifier)?:? "
        rf"(?:{name} (?:[\d.]+ )?)?{is_gone}"
        rf"|(?:^|[.:]) *{name} {is_gone}"
        rf"|(?:unknown provider|no \w+ channel) for model|supported [\w ]{{0,20}}model names are"
        r"|model_?(?:decommissioned|retired|deprecated|not_available)|invalid_model|模型不存在|模型已下线"
    )
