//! Turns the rows of the table into items.

/// The type of the user's function, for a kind that takes closures.
macro_rules! closure {
    (($($argument:ty),*) -> $output:ty) => {
        impl Fn($($argument),*) -> $output + Send + Sync + 'static
    };
}

/// A kind's `Stateful`, around the `Hooks` that are in scope.
macro_rules! stateful_type {
    ($kind:literal, $async:literal) => {
        #[doc = $crate::verbs::docs!(Stateful, $kind, $async)]
        #[must_use = "it needs a verb, such as `map`, to become a step"]
        pub struct Stateful<S, M = $crate::kind::Plain> {
            hooks: Hooks<S>,
            marker: std::marker::PhantomData<M>,
        }

        impl<S, M> Stateful<S, M> {
            fn new(hooks: Hooks<S>) -> Self {
                Self { hooks, marker: std::marker::PhantomData }
            }
        }

        impl<S, M> Clone for Stateful<S, M> {
            fn clone(&self) -> Self {
                Self::new(self.hooks.clone())
            }
        }

        impl<S, M> std::fmt::Debug for Stateful<S, M> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct("Stateful").finish_non_exhaustive()
            }
        }
    };
}

/// Makes a function and a method of `Stateful` from each row.
///
/// A row's last line says how the item is passed to the user's function, and what the runner
/// makes of its output. `single` and `flat` are the methods of `blocking::Started`.
macro_rules! verbs {
    (
        $kind:literal, $marker:ident, $function:ident, [$($state:tt)*];
        $(
            $(#[$doc:meta])*
            example $example:literal, $stateful_example:literal, $check:literal;
            fn $verb:ident<$($generic:ident),*>($argument:ty) -> $output:ty, gives $result:ty,
            where [$($bound:tt)*];
            $shape:ident |$item:ident| f($passed:expr) => |$returned:pat_param| $body:expr;
        )*
    ) => {
        $(
            $(#[$doc])*
            #[doc = $crate::verbs::example!($kind, [stringify!($verb), "(", $example, ")"], $check)]
            pub fn $verb<$($generic),*>(
                f: $function!(($argument) -> $output),
            ) -> $crate::Step<T, $result, $crate::kind::$marker>
            where
                $($bound)*
            {
                $crate::verbs::warn_of_futures::<$result>($kind, stringify!($verb));
                let flat = stringify!($shape) == "flat";
                step(Hooks::none(), stringify!($verb), flat, f, |f, started| {
                    started.$shape(move |(), $item| {
                        let $returned = f($passed);
                        $body
                    })
                })
            }
        )*

        impl<S: $($state)*, M> Stateful<S, M> {
            $(
                #[doc = $crate::verbs::docs!(stateful $verb, $kind, $stateful_example, $check)]
                pub fn $verb<$($generic),*>(
                    self,
                    f: $function!((&mut S, $argument) -> $output),
                ) -> $crate::Step<T, $result, $crate::kind::$marker>
                where
                    $($bound)*
                {
                    $crate::verbs::warn_of_futures::<$result>($kind, stringify!($verb));
                    let flat = stringify!($shape) == "flat";
                    step(self.hooks, stringify!($verb), flat, f, |f, started| {
                        started.$shape(move |state, $item| {
                            let $returned = f(state, $passed);
                            $body
                        })
                    })
                }
            )*
        }
    };
}

pub(crate) use {closure, stateful_type, verbs};
