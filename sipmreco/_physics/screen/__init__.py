"""The quick path for short waveforms with little in them (docs/method.md, "The screen").

A waveform is *simple* if it needs no mending, holds at most one short stretch of light, and gets no
flag. Such waveforms come to the same few patterns of lit bins, and for each pattern the fit is a
fixed linear filter. So eight of them are fitted at once, in `tiles`.

The entry point is `rounds.screen`. It takes `loading`'s samples and the constants of `channels`,
and gives `results`. `plain_samples` stands for the mending, `tile_fit` and `tile_search` for the
fit, `tile_checks` for the flags, and `tile_charge` for the charge in each sample. Where the full
path might do anything else, they raise an *objection*, and that waveform is left to it.
tests/chain/test_short_cuts.py compares the two paths.
"""
