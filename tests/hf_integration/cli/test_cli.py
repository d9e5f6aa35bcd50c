import io
import json
import re
import signal
import subprocess
import sys

import pytest
import soundfile
import torch
import transformers

from hf_integration import attach, check
from hf_integration._attach import handle_of
from hf_integration.checking._report import Report, verdict
from hf_integration.checking._timing import Ratio
from hf_integration.cli import _commands, _main
from triton_lsh import Index

from ..models import DATA, DISTILGPT2, SMOLLM, T5, WHISPER, needs_data, stock, trained, trained_index

pytestmark = pytest.mark.slow
PREFIX = "translate English to German: "
STAGES = ("loading", "preparing the index", "generating")


def after_stages(err):
    return "".join(line for line in err.splitlines(True) if not line.removeprefix("triton-lsh: ").startswith(STAGES))


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs in this process, on the shared models and their indexes. Returns the exit code, output and messages."""

    def run(command, name, *args):
        model = trained(name)[0]
        index = [] if command == "build" else ["--index", trained_index(name).save_pretrained(tmp_path / "index")]
        monkeypatch.setattr(_commands, "load", lambda *_: trained(name))
        capsys.readouterr()
        try:
            return _main.run([command, name, *map(str, [*args, *index])]), *capsys.readouterr()
        finally:
            if (handle := handle_of(model)) is not None:
                handle.detach()

    return run


def expected(name, text, **options):
    model, tokenizer = trained(name)
    inputs = tokenizer(text, return_tensors="pt")
    start = 0 if model.config.is_encoder_decoder else inputs["input_ids"].shape[1]
    return tokenizer.decode(stock(model, **inputs, **options)[0, start:], skip_special_tokens=True)


def test_output_line_n_belongs_to_input_line_n(cli, tmp_path):
    lines = ["Good morning.", "", "The train to the coast was late again.", "  ", "Thank you."]
    (path := tmp_path / "in.txt").write_bytes("\r\n".join(lines).encode("utf-16"))
    code, out, err = cli("generate", T5, "--input", path, "--prefix", PREFIX, "--num-beams", 4, "--batch-size", 3)
    wanted = [expected(T5, PREFIX + line, num_beams=4, max_new_tokens=128) if line.strip() else "" for line in lines]
    assert (code, out.splitlines()) == (0, wanted)
    assert "mean candidates" in err


def test_results_with_newlines_take_one_line(cli, monkeypatch):
    text = expected(DISTILGPT2, "The end.\n", max_new_tokens=6)
    assert "\n" in text
    for flags, line in (([], text.replace("\n", "\\n")), (["--json"], json.dumps({"text": text, "truncated": True}))):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"text": "The end.\\n"}')))
        assert cli("generate", DISTILGPT2, "--format", "jsonl", "--max-new-tokens", 6, *flags)[:2] == (0, line + "\n")


@pytest.mark.parametrize(
    ("bad", "cause"), [(b"K\xf6ln", "not utf-8"), (b"word " * 2000, "tokens")], ids=["bytes", "long"]
)
def test_results_before_a_bad_line_stay(cli, tmp_path, bad, cause):
    (path := tmp_path / "in.txt").write_bytes(b"One day\n" + bad + b"\nNever read\n")
    code, out, err = cli("generate", DISTILGPT2, "--input", path, "--max-new-tokens", 2)
    assert (code, out) == (1, expected(DISTILGPT2, "One day", max_new_tokens=2) + "\n")
    cut, failure = after_stages(err).splitlines()
    assert cut.startswith("triton-lsh: line 1: the result is cut at 2 tokens")
    assert failure.startswith("triton-lsh: line 2: ") and cause in failure


def test_a_translation_runs_to_its_end_and_only_a_cut_result_is_marked(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("hf_integration.checking._tasks._CONTINUATION_TOKENS", 50)
    long = " ".join(f"On day {day} the train to the coast was late again, and nobody knew why." for day in range(1, 9))
    whole = expected(T5, PREFIX + long, max_new_tokens=500)
    assert len(trained(T5)[1](whole)["input_ids"]) > 50
    (path := tmp_path / "in.txt").write_text(f"Thank you.\n{long}\n")
    _, out, err = cli("generate", T5, "--input", path, "--prefix", PREFIX, "--json")
    assert json.loads(out.splitlines()[1]) == {"text": whole} and "cut" not in err
    _, out, err = cli("generate", T5, "--input", path, "--prefix", PREFIX, "--json", "--max-new-tokens", 20)
    assert ["truncated" in json.loads(line) for line in out.splitlines()] == [False, True]
    assert err.count("is cut") == 1 and "line 2: the result is cut at 20 tokens" in err


@needs_data
def test_a_cut_transcript_is_marked(cli):
    clip = min((DATA / "ljspeech").glob("*.wav"))
    results = [cli("generate", WHISPER, clip, "--json", *flags)[1] for flags in ([], ["--max-new-tokens", 3])]
    assert ["truncated" in json.loads(result) for result in results] == [False, True]


def test_compare_prints_the_speed_up(cli):
    code, out, err = cli("generate", T5, "--num-beams", 12, "--compare", PREFIX + "The house is wonderful.")
    assert (code, out) == (0, "Das Haus ist wunderbar.\n")
    assert "speed-up over stock" in err and "outputs equal to stock: 1 of 1" in err
    assert all(
        line.startswith(f"triton-lsh: {stage}") for line, stage in zip(err.splitlines()[:3], STAGES, strict=True)
    )


def test_build_saves_an_index_that_attach_takes(cli, tmp_path):
    (path := tmp_path / "in.txt").write_text("Good morning.\nThank you.\n")
    code, out, _ = cli("build", T5, "--out", tmp_path / "built", "--input", path, "--prefix", PREFIX)
    assert code == 0 and Index.from_pretrained(out.strip()).method == "sign"
    with attach(trained(T5)[0], index=tmp_path / "built") as handle:
        assert handle.index.shape == (32128, 512)


def test_check_writes_json(cli, tmp_path):
    (path := tmp_path / "in.jsonl").write_text('"One day"\n\n"The police said"\n"Left out"\n')
    code, out, _ = cli(
        "check", DISTILGPT2, "--input", path, "--limit", 2, "--max-new-tokens", 4, "--json", "--seconds", 1
    )
    report = json.loads(out)
    assert (code, report["inputs"], report["steps"], report["equal_share"], report["differences"]) == (0, 2, 8, 1, [])
    assert 0 < report["head_share"] < 1 < report["limit"] and report["timings"] >= 8
    assert report["interval"][0] < report["speedup"] < report["interval"][1]
    assert report["speedup"] == pytest.approx(report["loop_speedup"] * report["hashing_speedup"])


def test_check_lists_the_outputs_that_differ():
    model, tokenizer = trained(T5)
    text = PREFIX + "Zebras graze beside the volcano."
    with attach(model, tokenizer, method="wta", bands=1, threshold=2, frequent=64, progress=False):
        report = check(model, tokenizer, [text], max_new_tokens=8, progress=False, seconds=0)
    ((given, before, after),) = report.differences
    assert (given, before, report.equal_share) == (text, expected(T5, text, max_new_tokens=8), 0)
    assert after != before and repr(after) in str(report)


@pytest.mark.parametrize(
    ("speedup", "differing", "full_share", "words"),
    [
        (1.5, 0, 0, "This helps"),
        (1.5, 2, 0, "2 of 8 outputs changed"),
        (1.01, 0, 0, "No gain.*takes 4%"),
        (1.04, 0, 0, "will not help here.*takes 4%"),
        (0.9, 0, 0.8, "will not help here.*full head"),
    ],
)
def test_the_verdict_names_its_cause(speedup, differing, full_share, words):
    assert re.search(words, verdict(speedup, (speedup - 0.02, speedup + 0.02), 0.04, differing, 8, full_share))


def test_the_interval_holds_the_true_ratio_in_nineteen_runs_of_twenty():
    times = torch.rand(2000, 1, 8).add(0.5) * (torch.randn(2000, 2, 8) * 0.1).exp()
    intervals = [Ratio.of(*run)[1:] for run in times.tolist()]
    assert 0.92 < sum(low < 1 < high for low, high in intervals) / len(intervals) < 0.98


@pytest.mark.parametrize(("speedup", "hashing", "is_noise"), [(1.9, 1.9, False), (2.2, 2.2, True), (2.2, 1.5, True)])
def test_a_gain_beyond_a_free_heads_is_not_reported_without_a_word_on_noise(speedup, hashing, is_noise):
    counts = {"inputs": 16, "timings": 8, "steps": 9, "full_head_steps": 0, "mean_candidates": 9.0}
    quality = {"equal_share": 1.0, "differences": [], "departures": [], "verdict": ""}
    speeds = {"speedup": speedup, "interval": (1.0, 3.0), "loop_speedup": 1.0, "hashing_speedup": hashing}
    report = Report(head_share=0.5, **counts, **quality, **speeds)
    assert ("noise" in str(report)) == is_noise


def test_check_names_each_departure_with_its_remedy(attached):
    model, tokenizer, handle = attached(DISTILGPT2)
    with model.lm_head.register_forward_hook(lambda *_: None):
        report = check(model, tokenizer, ["One day"], max_new_tokens=2, progress=False, seconds=0)
    ((reason, steps, advice),) = report.departures
    assert "lm_head has the forward hook" in reason and steps == 2 and advice in str(report)
    assert "remove it" in advice.lower()
    assert handle.stats.steps == 0


def test_an_estimate_needs_a_config_alone(tmp_path, capsys):
    sizes = {"hidden_size": 64, "intermediate_size": 100, "num_hidden_layers": 2, "num_attention_heads": 4}
    transformers.MixtralConfig(**sizes, num_key_value_heads=4, vocab_size=1000).save_pretrained(tmp_path)
    assert _main.run(["check", str(tmp_path), "--estimate", "--json"]) == 0
    # Attention, two of eight experts, the router and two norms in each layer, and a last norm.
    body = 2 * (4 * 64 * 64 + 2 * 3 * 64 * 100 + 8 * 64 + 2 * 64) + 64
    assert json.loads(capsys.readouterr().out)["head_share"] == pytest.approx(64000 / (64000 + body))


def test_a_sampling_option_turns_sampling_on_and_a_seed_gives_stocks_text(cli):
    flags = ["--top-p", 0.9, "--repetition-penalty", 1.2, "--seed", 7, "--max-new-tokens", 9, "--device", "auto"]
    code, out, err = cli("generate", DISTILGPT2, "One day", "--json", "--certified", *flags)
    torch.manual_seed(7)
    wanted = expected(DISTILGPT2, "One day", do_sample=True, top_p=0.9, repetition_penalty=1.2, max_new_tokens=9)
    assert (code, json.loads(out)["text"]) == (0, wanted) and "full head: 0 of 9" in err
    assert wanted != expected(DISTILGPT2, "One day", repetition_penalty=1.2, max_new_tokens=9)


def test_chat_by_flag_by_system_message_and_by_json_lines(cli, tmp_path):
    turns = [{"role": "system", "content": "Answer in French."}, {"role": "user", "content": "Name a colour."}]
    prompt = trained(SMOLLM)[1].apply_chat_template(turns, tokenize=False, add_generation_prompt=True)
    (path := tmp_path / "in.jsonl").write_text(json.dumps({"messages": turns}))
    for flags in (["--input", path], ["Name a colour.", "--system", "Answer in French."]):
        code, out, err = cli("generate", SMOLLM, *flags, "--max-new-tokens", 5, "--json")
        assert (code, json.loads(out)["text"]) == (
            0,
            expected(SMOLLM, prompt, max_new_tokens=5),
        ) and "--chat" not in err
    assert cli("generate", SMOLLM, "Name a colour.", "--max-new-tokens", 1)[2].count("--chat") == 1


def test_a_single_input_streams_to_a_terminal(cli, monkeypatch):
    class Terminal(io.StringIO):
        flushes = 0

        def isatty(self):
            return True

        def flush(self):
            self.flushes += 1

    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    assert cli("generate", DISTILGPT2, "The end.\n", "--max-new-tokens", 9)[0] == 0
    assert terminal.getvalue() == expected(DISTILGPT2, "The end.\n", max_new_tokens=9) + "\n" and terminal.flushes > 5


@needs_data
def test_audio_files(cli, tmp_path):
    clip = DATA / "ljspeech" / "LJ001-0002.wav"
    samples, rate = soundfile.read(clip)
    soundfile.write(stereo := tmp_path / "two channels.flac", samples.repeat(2)[:, None].repeat(2, 1), 2 * rate)
    (listed := tmp_path / "clips.txt").write_text(f"{clip}\n\n{stereo}\n{tmp_path / 'clips.txt'}\n")
    code, out, err = cli("generate", WHISPER, "--input", listed)
    assert ["comparatively modern" in line for line in out.splitlines()] == [True, False, True]
    assert code == 1 and "line 4" in err and "cannot be read as audio" in err
    report = json.loads(cli("check", WHISPER, "--input", clip, "--language", "en", "--seconds", 1, "--json")[1])
    assert report["equal_share"] == 1 and report["steps"] > report["full_head_steps"] == 0
    assert cli("build", WHISPER, "--input", clip, "--out", tmp_path)[0] == 0


def start(*args):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "hf_integration", *map(str, args)], text=True, **pipes)


@pytest.mark.parametrize(
    ("args", "code", "cause"),
    [
        (["generate", T5, "--input", "absent.txt"], 1, "absent.txt: No such file"),
        (["generate", "./absent/model", "text"], 1, "cannot load the model './absent/model'"),
        (["generate", T5, "--num-beams", "0"], 2, "--num-beams"),
        (["build", T5], 2, "--out"),
    ],
)
def test_a_mistake_gets_one_line(args, code, cause):
    process = start(*args)
    out, err = process.communicate("")
    assert (process.returncode, out, after_stages(err).count("\n")) == (code, "", 1) and cause in err


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals and pipes")
@pytest.mark.parametrize(
    ("event", "code", "message"), [("interrupt", 130, "triton-lsh: interrupted\n"), ("close", 141, "")]
)
def test_ctrl_c_and_a_closed_pipe_end_it_quietly(tmp_path, event, code, message):
    index = trained_index(T5).save_pretrained(tmp_path)
    with start("generate", T5, "--index", index, "--batch-size", 1, "--prefix", PREFIX) as process:
        print("Thank you.", file=process.stdin, flush=True)
        assert process.stdout.readline() == expected(T5, PREFIX + "Thank you.", max_new_tokens=128) + "\n"
        if event == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            print("Thank you.", file=process.stdin, flush=True)
        assert (process.wait(120), after_stages(process.stderr.read())) == (code, message)
