"""Networks trained under constraints on minibatches."""
