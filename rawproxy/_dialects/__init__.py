"""The API dialects. Each knows the hub, and none knows another.

Every dialect's package has these files, and any helpers of its own:

    read_request    client JSON     -> Request
    write_request   Request         -> backend JSON
    mend            backend frames  -> healthy frames
    read_reply      healthy frames  -> events
    write_reply     events          -> client bytes
    whole           a whole reply  <-> the frames of a stream
"""
