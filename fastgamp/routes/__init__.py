"""The routes that a solve can take, which differ in what they set up and not in what they find."""
