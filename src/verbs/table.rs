//! The signatures and meanings of the blocking kinds' hooks and verbs.

/// Defines a blocking kind's public items. The kind has a type `Hooks` and a function `step` in
/// scope. Its call is one line, because the compiler quotes it in every error about a bound.
/// What each kind asks of the user's types stands here:
///
/// | Argument | Is |
/// |---|---|
/// | `function` | a macro that gives the type of the user's function |
/// | `item` | the bounds of items and results |
/// | `state` | those of a worker's state, and of a `flat_map`'s iterator |
/// | `value` | those of the value of `with` |
/// | `with_state` | those of that value, where `on_start` takes it |
#[rustfmt::skip]
macro_rules! blocking_verbs {
    (process) => {
        $crate::verbs::blocking_verbs! {
            function: pointer,
            kind: "process", Process,
            item: [Item],
            state: ['static],
            value: [Serialize + DeserializeOwned + 'static],
            with_state: [Serialize + DeserializeOwned + 'static],
        }
    };
    (thread) => {
        $crate::verbs::blocking_verbs! {
            function: closure,
            kind: "thread", Thread,
            item: [Send + 'static],
            state: ['static],
            value: [Clone + Send + 'static],
            with_state: ['static],
        }
    };
    (sync) => {
        $crate::verbs::blocking_verbs! {
            function: closure,
            kind: "sync", Sync,
            item: [Send + 'static],
            state: [Send + 'static],
            value: [Clone + Send + 'static],
            with_state: ['static],
        }
    };
    (
        function: $function:ident,
        kind: $kind:literal, $marker:ident,
        item: [$($item:tt)*],
        state: [$($state:tt)*],
        value: [$($value:tt)*],
        with_state: [$($with_state:tt)*],
    ) => {
        use $crate::error::BoxError;

        $crate::verbs::stateful_type!($kind, "");

        #[doc = $crate::verbs::docs!(with, $kind, "")]
        pub fn with<S: $($value)*>(value: S) -> Stateful<S, $crate::kind::With> {
            Stateful::new(Hooks::with(value))
        }

        #[doc = $crate::verbs::docs!(on_start, $kind, "")]
        pub fn on_start<S: $($state)*>(f: $function!(($crate::Worker) -> S)) -> Stateful<S> {
            Stateful::new(Hooks::on_start(f))
        }

        #[doc = $crate::verbs::docs!(try_on_start, $kind, "")]
        pub fn try_on_start<S, E>(f: $function!(($crate::Worker) -> Result<S, E>)) -> Stateful<S>
        where
            S: $($state)*,
            E: Into<BoxError> + 'static,
        {
            Stateful::new(Hooks::try_on_start(f))
        }

        impl<S: $($with_state)*> Stateful<S, $crate::kind::With> {
            #[doc = $crate::verbs::docs!(with.on_start, $kind, "")]
            pub fn on_start<R>(self, f: $function!((S, $crate::Worker) -> R)) -> Stateful<R>
            where
                R: $($state)*,
            {
                Stateful::new(self.hooks.then_start(f))
            }

            #[doc = $crate::verbs::docs!(with.try_on_start, $kind, "")]
            pub fn try_on_start<R, E>(
                self,
                f: $function!((S, $crate::Worker) -> Result<R, E>),
            ) -> Stateful<R>
            where
                R: $($state)*,
                E: Into<BoxError> + 'static,
            {
                Stateful::new(self.hooks.then_try_start(f))
            }
        }

        impl<S: $($state)*, M> Stateful<S, M> {
            #[doc = $crate::verbs::docs!(on_done, $kind, "")]
            pub fn on_done(self, f: $function!((S, $crate::Status) -> ())) -> Stateful<S> {
                Stateful::new(self.hooks.on_done(f))
            }
        }

        #[doc = $crate::verbs::docs!(ordered, $kind, "")]
        pub fn ordered<T: Send + 'static>() -> $crate::Step<T, T> {
            $crate::step::ordered($kind)
        }

        $crate::verbs::folds!($kind, $marker, $function, [$($item)*]);

        $crate::verbs::verbs! {
            $kind, $marker, $function, [$($state)*];

            /// Turns each item into one result.
            ///
            /// Whatever `f` returns is the result. So a `Result` is passed on unread: use
            /// [`try_map`] for that. And a future is never run: use [`task::map`](crate::task::map).
            example "|x: u32| x * 10", "|n, x: u32| x * *n",
                "assert_eq!(([1, 2] | step).wait()?, [10, 20]);";
            fn map<T, U>(T) -> U, gives U,
            where [T: $($item)*, U: $($item)*];
            single |item| f(item) => |result| Ok(Some(result));

            /// Like [`map`], for a function that can fail.
            ///
            /// The error must be `Send + Sync`, which `Box<dyn Error>` is not: use
            /// `Box<dyn Error + Send + Sync>`, `anyhow::Error` or a `String`.
            example "|x: u32| x.checked_mul(10).ok_or(\"too large\")",
                "|n, x: u32| x.checked_mul(*n).ok_or(\"too large\")",
                "assert_eq!(([1, 2] | step).wait()?, [10, 20]);";
            fn try_map<T, U, E>(T) -> Result<U, E>, gives U,
            where [
                T: $($item)*, U: $($item)*,
                E: Into<BoxError> + 'static, // after `?`, end in `pipeln::ok(value)`
            ];
            single |item| f(item) => |result| result.map(Some).map_err(Into::into);

            /// Keeps the items for which `f` is true.
            example "|x: &u32| *x > 10", "|n, x: &u32| *x > *n",
                "assert_eq!(([5, 15] | step).wait()?, [15]);";
            fn filter<T>(&T) -> bool, gives T,
            where [T: $($item)*];
            single |item| f(&item) => |keep| Ok(keep.then_some(item));

            /// Like [`filter`], for a function that can fail.
            example "|x: &i64| u32::try_from(*x).map(|x| x > 10)",
                "|n, x: &i64| u32::try_from(*x).map(|x| x > *n)",
                "assert_eq!(([5, 15] | step).wait()?, [15]);";
            fn try_filter<T, E>(&T) -> Result<bool, E>, gives T,
            where [
                T: $($item)*,
                E: Into<BoxError> + 'static, // after `?`, end in `pipeln::ok(value)`
            ];
            single |item| f(&item) => |keep| Ok(keep.map_err(Into::into)?.then_some(item));

            /// Turns each item into any number of results. They are read lazily, so they may be
            /// endless.
            example "|x: u32| x..10", "|n, x: u32| x..*n",
                "assert_eq!(([8, 9] | step).wait()?, [8, 9, 9]);";
            fn flat_map<T, U, I>(T) -> I, gives U,
            where [
                T: $($item)*,
                U: $($item)*,
                I: IntoIterator<Item = U, IntoIter: $($state)*> + 'static,
            ];
            flat |item| f(item) => |results| Ok(results.into_iter().map(Ok));

            /// Like [`flat_map`], where opening the results, or any one of them, can fail.
            ///
            /// An `Err` ends its item: under `skip_errors`, one bad line drops the rest of its
            /// file. To drop that line alone, give the lines here and parse them in the next step.
            example "|path: String| {\n    \
                    let file = std::fs::File::open(path);\n    \
                    file.map(|file| std::io::BufRead::lines(std::io::BufReader::new(file)))\n}",
                "|n, path: String| {\n    \
                    let file = std::fs::File::open(path);\n    \
                    file.map(|file| std::io::BufRead::lines(std::io::BufReader::new(file)).take(*n))\n}",
                "assert_eq!(([\"Cargo.toml\".to_owned()] | step).wait()?[0], \"[package]\");";
            fn try_flat_map<T, U, E, I, R>(T) -> Result<I, E>, gives U,
            where [
                T: $($item)*,
                U: $($item)*,
                E: Into<BoxError> + 'static,
                R: Into<BoxError> + 'static,
                I: IntoIterator<Item = Result<U, R>, IntoIter: $($state)*> + 'static,
            ];
            flat |item| f(item) => |opened| $crate::blocking::results(opened);

            /// Runs `f` on each item for its effect. The stage yields nothing.
            example "|x: u32| println!(\"{}\", x * 10)", "|n, x: u32| println!(\"{}\", x * *n)",
                "assert_eq!(([1, 2] | step).wait()?, []);";
            fn each<T>(T) -> (), gives (),
            where [T: $($item)*];
            single |item| f(item) => |()| Ok(None);

            /// Like [`each`], for a function that can fail.
            example "|x: u32| if x < 10 { Ok(()) } else { Err(\"too large\") }",
                "|n, x: u32| if x < *n { Ok(()) } else { Err(\"too large\") }",
                "assert_eq!(([1, 2] | step).wait()?, []);";
            fn try_each<T, E>(T) -> Result<(), E>, gives (),
            where [
                T: $($item)*,
                E: Into<BoxError> + 'static, // after `?`, end in `pipeln::ok(value)`
            ];
            single |item| f(item) => |done| done.map(|()| None).map_err(Into::into);
        }
    };
}

pub(crate) use blocking_verbs;
