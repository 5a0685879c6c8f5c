# Arguments of Lightning's Trainer; add another with +trainer.KEY=VALUE.
# While all are null, and there is no logger or callback, a faster loop trains the network.
max_epochs: null
min_epochs: null
max_time: null
precision: null
gradient_clip_val: null
accumulate_grad_batches: null
