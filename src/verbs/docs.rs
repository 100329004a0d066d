//! The docs that all four kinds have in common, each with the kind's own name in its example.

/// A doctest whose step is `$kind::$step`, and which ends in `$check`.
macro_rules! example {
    ($kind:literal, [$($step:expr),+], $check:expr) => {
        concat!(
            "\n```\nuse pipeln::prelude::*;\n\nlet step = ", $kind, "::", $($step,)+ ";\n",
            $check, "\n# Ok::<(), pipeln::Error>(())\n```",
        )
    };
}

/// The docs of one item of `$kind`. `$async` goes before each closure.
#[rustfmt::skip]
macro_rules! docs {
    (Stateful, $kind:literal, $async:literal) => { concat!(
        "Workers that each have an `S`, waiting for a verb. It comes from [`with`] or [`on_start`].\n",
        $crate::verbs::example!($kind, [
            "on_start(", $async, "|_| std::collections::HashSet::new())\n",
            "    .on_done(", $async, "|seen, _| println!(\"{} different items\", seen.len()))\n",
            "    .filter(", $async, "|seen, x: &u32| seen.insert(*x))"
        ], "assert_eq!(([1, 2, 1] | step).wait()?, [1, 2]);"),
    ) };
    (with, $kind:literal, $async:literal) => { concat!(
        "Gives each worker a copy of `value` as its state. This is how data gets into a process.\n",
        $crate::verbs::example!($kind, [
            "with(0).map(", $async, "|seen, _: char| {\n    *seen += 1;\n    *seen\n})"
        ], "assert_eq!((['a', 'b'] | step).wait()?, [1, 2]);"),
    ) };
    (on_start, $kind:literal, $async:literal) => { concat!(
        "Makes each worker's state with `f`, when the worker starts. In `thread` and `process` the \
         state need not be `Send`.\n",
        $crate::verbs::example!($kind, [
            "on_start(", $async, "|worker| format!(\"worker {}\", worker.index()))\n",
            "    .map(", $async, "|name, x: u32| format!(\"{name}: {x}\"))"
        ], "assert_eq!(([7] | step).wait()?, [\"worker 0: 7\"]);"),
    ) };
    (try_on_start, $kind:literal, $async:literal) => { concat!(
        "Like [`on_start`], for a function that can fail. Its error stops the pipeline, even under \
         `skip_errors`.\n",
        $crate::verbs::example!($kind, [
            "try_on_start(", $async, "|_| std::fs::read(\"no such file\"))\n",
            "    .map(", $async, "|table, at: usize| table[at])"
        ], "assert!(([0] | step).wait().is_err());"),
    ) };
    (with.on_start, $kind:literal, $async:literal) => { concat!(
        "Makes each worker's state from its copy of the value.\n",
        $crate::verbs::example!($kind, [
            "with(3)\n",
            "    .on_start(", $async, "|size, _worker| vec![7u8; size])\n",
            "    .map(", $async, "|table, at: usize| table[at])"
        ], "assert_eq!(([2] | step).wait()?, [7]);"),
    ) };
    (with.try_on_start, $kind:literal, $async:literal) => { concat!(
        "Like [`on_start`](Self::on_start), for a function that can fail.\n",
        $crate::verbs::example!($kind, [
            "with(\"Cargo.toml\".to_owned())\n",
            "    .try_on_start(", $async, "|path, _worker| std::fs::read(path))\n",
            "    .map(", $async, "|bytes, at: usize| bytes[at])"
        ], "assert_eq!(([0] | step).wait()?, b\"[\");"),
    ) };
    (on_done, $kind:literal, $async:literal) => { concat!(
        "Gives each worker's state to `f` when the worker ends, also after an error or a drop, \
         unless it crashed or was given up.\n\n",
        "A normal end waits for `f` however long it takes. After an error or a drop it has the \
         grace period, which is half a second by default.\n",
        $crate::verbs::example!($kind, [
            "with(0)\n",
            "    .on_done(", $async, "|sum, _status| println!(\"{sum}\"))\n",
            "    .each(", $async, "|sum, x: u32| *sum += x)"
        ], "((1..=10) | step).wait()?;"),
    ) };
    (fold, $kind:literal, $async:literal) => { concat!(
        "Each worker folds its own items into a value from `init`, and gives that when the input \
         ends. Merge them with [`flow::fold`](crate::flow::fold).\n\n",
        "An empty input gives at least one. With `key_by`, no key is in two of them. A worker that \
         `autoscale` or `recycle_after` ends gives its value then.\n\n",
        "# Errors\n\n",
        "A crash, a panic or a timeout would lose a value, and so stops the pipeline whatever the \
         options. `Config`, where each item's own result is needed: with `results` or \
         `checkpoint`, or inside `zip`, `recurse`, a service, a study or a remote worker.\n",
        $crate::verbs::example!($kind, [
            "fold(|| 0, ", $async, "|sum, x: u32| *sum += x).workers(2)"
        ], "let total = (1..=100) | step | flow::fold(0, |all, part| all + part);\n\
            assert_eq!(total.single().wait()?, 5050);"),
    ) };
    (try_fold, $kind:literal, $async:literal) => { concat!(
        "Like [`fold`], for a function that can fail. Its `Err` is retried or skipped as the \
         options say, and the value stays as `f` left it.\n",
        $crate::verbs::example!($kind, [
            "try_fold(|| 0, ", $async, "|sum, s: String| s.parse().map(|x: u32| *sum += x))"
        ], "let texts = [\"1\", \"x\", \"2\"].map(String::from);\n\
            assert_eq!((texts | step.skip_errors()).single().wait()?, 3);"),
    ) };
    (ordered, $kind:literal, $async:literal) => { concat!(
        "Gives results in the order of the source, through every step before it, of any kind.\n\n",
        "It streams, works on endless input, and stays inside the steps' bounds. It is the same in \
         all four kinds. Attached to a stage that has already started out of order, it is a \
         `Config` error.\n",
        $crate::verbs::example!($kind, [
            "map(", $async, "|x: u32| x * 2).workers(4) | ", $kind, "::ordered()"
        ], "assert_eq!(((0..4) | step).wait()?, [0, 2, 4, 6]);"),
    ) };
    (stateful $verb:ident, $kind:literal, $function:literal, $check:literal) => { concat!(
        "Like [`", $kind, "::", stringify!($verb), "`](", stringify!($verb), "()), with the worker's state.\n",
        $crate::verbs::example!($kind, ["with(10).", stringify!($verb), "(", $function, ")"], $check),
    ) };
}

pub(crate) use {docs, example};
