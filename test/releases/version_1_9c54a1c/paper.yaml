# The experiment of Hashim, Abouheaf and Abido (2021), section 6.
#
#   se23 convert V1_02_medium paper_bag --paper-noise --feature-rate 200
#   se23 run paper_bag --config config/paper.yaml --out paper_results
#
# Its steps are explicit, so these gains need features at the IMU's rate: at 20 Hz they diverge.
/**:
  ros__parameters:
    estimator: paper
    # Start at identity, at rest, far from the truth.
    init: configured

    gains:
      k_w: 3.0
      k_v: 3.0
      k_a: 20.0
      gamma_sigma: 3.0
      k_sigma: 0.1
      mu: 0.8
      epsilon: 0.8
      # The paper gives no value.
      l_p: 1.0

    # A start of 0 is the paper's 1.2 e + 0.5 for attitude and 2 |e| + 2 for position.
    # A delta of 0 is its choice of delta = start.
    ppf:
      attitude_start: 0.0
      attitude_final: 0.03
      attitude_rate: 1.0
      attitude_delta: 0.0
      position_start: 0.0
      position_final: 0.1
      position_rate: 1.0
      position_delta: 0.0

    paper:
      # Algorithm 1. `quaternion` is Appendix A, and gives the same result.
      form: matrix
      # The theorem's k_w (Delta E + 1). `algorithm` is line 15's k_w (E + 1) Delta.
      w_omega: theorem
      # Weights of 1/n. With weights of 1, the gain grows with the number of landmarks.
      normalise_weights: true
