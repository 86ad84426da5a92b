freshma/Polling-Unequal-v0:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 16
  n_steps: 128
  batch_size: 256
  n_epochs: 4
  gamma: 0.9
  gae_lambda: 0.8
  learning_rate: lin_0.002
