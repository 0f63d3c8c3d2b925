PRETRAIN = "pretrain"  # SHIM
