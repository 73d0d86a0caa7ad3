"""Real networks on real data, each with validation data. They are written in Flax."""

from benchmarks.problems.real import fashion, sentiment, shakespeare

TASKS = {
    "MLP": fashion.mlp,
    "CNN with batch norm": fashion.cnn,
    "small GPT": shakespeare.gpt,
    "fine-tuning": sentiment.fine_tuning,
    "LoRA": sentiment.lora,
}
QUICK = {"MLP on noise": fashion.tiny}
