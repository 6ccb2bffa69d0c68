"""Decides what follows a failed attempt: another key, another form, another target, or the end.

One request has one `Plan`. The plan has a `Candidate` for each target of the request's route, and
hands out one `Choice` at a time: a target, a key, and the adjustments to make. When the attempt
that was made from a choice fails, the next choice comes about in these steps:

1. `_refusals.examine` reads the failure, and gives `Evidence` with a verdict.
2. `Plan.count_failure` counts it, in the log, the backend's health, and the bill.
   A refusal on grounds of policy ends the request here.
3. `Plan.advance` acts on the verdict. If the key was at fault, the candidate sets the key aside and
   stays first in line. If the request might pass in another form, the candidate goes on to step 4.
   Otherwise the plan moves on to the next candidate, or drops those that cannot do better.
4. `Candidate.try_otherwise` takes steps from `_refusals.Remedies`, best first. It rehearses each
   change, and takes the first step that is a resend or would send something new.
5. `Plan.next_choice` asks the first candidate for its next choice.

After content, only `Plan.second_try` gives a further choice, for the failures in `failed_calls.py`.

When an attempt brings content, `Candidate.note_success` turns its changes into a lesson. When no
choice is left, `FinalError` picks the one error that the client sees.
"""
