"""The sensors, readouts, stages and source that come with sipmreco.

The entry point is `plugin`, which offers them through the same hooks as any other package. The
usual chain is the stages `pedestal`, `unfold` and `correct`. The first two set up their fit with
`front_end`, and `unfold` runs it through `refitting`. Gates and pulses are both `spans` of time.
"""
