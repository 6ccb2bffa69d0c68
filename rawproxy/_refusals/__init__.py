"""What a backend's refusal shows, and which changes might get the request accepted. No I/O.

A backend's words are only a hint that saves a try, since they may be vague, wrong, or quoted from
the request. The proof is the next request. So this package only proposes; `_retry` tries each
proposal, and keeps a change only if the refusal then goes away.

examine       a Failure -> Evidence, with the Failure made fit for the client
evidence      what the status, the structure and the words show: the Verdict
table         vendors' wordings, each with its verdict and any changes that are known to cure it
remedies      the steps to try on one target, best first, and which of them have helped
suggestions   the changes that follow from what a refusal names in the request
sizes, waits  the token figures and the waiting time that a refusal states
change        one such step, as typed adjustments
"""
