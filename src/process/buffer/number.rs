//! What a buffer can hold.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// An element of a [`Buffer`](super::Buffer): any primitive integer or float.
///
/// The trait is sealed.
///
/// ```
/// use pipeln::process::{Buffer, Number};
///
/// fn bytes<T: Number>(buffer: &Buffer<T>) -> usize {
///     size_of_val(&buffer[..])
/// }
/// assert_eq!(bytes(&Buffer::<f32>::zeroed(10)), 40);
/// ```
#[diagnostic::on_unimplemented(
    message = "a `Buffer` cannot hold `{Self}`",
    note = "it holds primitive integers and floats; put several buffers in a struct, or use a `Vec`"
)]
pub trait Number:
    Sealed + Copy + Default + Serialize + DeserializeOwned + Send + Sync + 'static
{
}

/// Only for types without padding, of which any bytes are a value and zeroes are the default.
#[allow(unreachable_pub, reason = "it is a bound of a public trait")]
pub trait Sealed {
    /// Differs between any two types.
    const CODE: u8;
}

macro_rules! numbers {
    ($($code:literal $type:ty),*) => {$(
        impl Number for $type {}
        impl Sealed for $type {
            const CODE: u8 = $code;
        }
    )*};
}

numbers!(0 u8, 1 u16, 2 u32, 3 u64, 4 u128, 5 usize, 6 i8, 7 i16, 8 i32, 9 i64, 10 i128, 11 isize, 12 f32, 13 f64);
