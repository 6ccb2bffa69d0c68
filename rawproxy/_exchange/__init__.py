"""Serves one request that has been let in: its attempts, and the reply's way to the client.

exchange      the retry loop, which is the place to start reading
attempt       one sending of the request; completion, passthrough and embedding have their kinds
race          a second attempt beside a slow first one
pump          moves one attempt's reply to the client, with intake and meter
delivery      the client's side, which outlasts attempts: keepalives, silence, a client that leaves
state         the states of both sides, and every step between them
app, context  what all requests share, and what one request carries
guards, rights, ownership, quotas, budget, shares    who may do what, and how much
"""
