"""The stages of a denoising job. `engine.stage` says what a stage must state and do."""
