"""Fitting a model to data, in stages. `analysis` runs them.

1. `columns` reads the files, and `records` sets what they hold on the model's time.
2. `problem` says what is unknown, and `transcription` makes the likelihood and the dynamics one NLP.
3. `solver` solves it, and `starts` finds the best fit from first values that may be far off.
4. `steady` adds MSY and the optimal effort to the NLP, so that `profiles` gives their intervals too.
5. `replay` checks the answer in another integrator, and `diagnostics` tests the residuals and refits.
6. `outlook` draws from the joint uncertainty, for next year's risks; `fitted` writes the fitted case.

`draft` writes a first case for a file.
"""
