"""The robust profile's decoder, which makes a whole video out of whatever has arrived.

This profile needs no feedback channel. The camera forecasts how many syndrome bits the server will
need, and sends them in FEC blocks of about half a second, of which any unit may be lost. It may
split its frames between two *descriptions*, each of which can be decoded without the other.

From the top down:

- `decoder` queues FEC blocks, outputs frames, and writes receiver reports.
- `merger` makes one run of frames from the descriptions, and interpolates those that are missing.
- `description` decodes one description: its key frames, with concealment, and its WZ frames.
- `enhancement` improves those frames with the enhancement layer, if there is one.
- `feedback_free` is the syndrome source for bits that were sent ahead.
- `side_data` matches private regions and tracks to their frames.
- `contents` holds the records that these pass to each other.
"""
