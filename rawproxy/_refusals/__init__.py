"""What a backend's refusal shows, and which changes might get the request accepted. No I/O.

A backend's words are only a hint that saves a try, since they may be vague, wrong, or quoted from
the request. The proof is the next request. So this package only proposes; `_retry` tries each
proposal, and keeps a change only if the refusal then goes away. An honest error is better than a
worse answer, so some changes are never proposed at all.

Reading a refusal
  examine       a Failure -> Evidence, with the Failure made fit for the client
  evidence      what the status, the structure and the words show: the Verdict
  table         vendors' wordings, each with its verdict and any changes that are known to cure it
  phrases       general wordings, for the vendors that no row knows
  names         which of the request's fields, tools and places the refusal names
  sizes, bounds, waits   the figures that it states

Answering it
  change        one way to put a request differently, which is harmless or lossy
  forbidden     what no change may remove or hide
  remedies      the steps to try on one target, best first, and which of them have helped
  suggestions   the steps that follow from what the refusal names: settings, content, removals
  experiments   the steps for a refusal that explains nothing
"""
