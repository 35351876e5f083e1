//! The agent's secret key, and the public key that it gives the provider.

use std::fmt;

use zeroize::Zeroizing;

use crate::ffi::{self, Zero};
use crate::ring::Poly;
use crate::{Error, answer, check_size, query};

/// The size of an encoded public key.
pub const PUBLIC_KEY_BYTES: usize = 2 * Poly::BYTES;

/// The agent's key. It serves any number of queries, and is wiped when dropped.
pub struct SecretKey {
    secret: Zeroizing<Poly>,
    /// The secret's coefficients, last first: the key to the last coefficient of a ciphertext.
    pub(crate) reversed: Zeroizing<Vec<i8>>,
    public: Zero,
}

impl SecretKey {
    /// Draws a fresh key.
    pub fn generate() -> Result<Self, Error> {
        let (secret, public) = ffi::generate_keys()?;
        let secret = Zeroizing::new(secret);
        let coefficients = Zeroizing::new(ffi::interpolate(Poly::clone(&secret))?);
        let reversed = Zeroizing::new(coefficients.ternary().rev().collect());
        Ok(Self { secret, reversed, public })
    }

    /// The public key, in [`PUBLIC_KEY_BYTES`] bytes.
    pub fn public_key(&self) -> Vec<u8> {
        self.public.body.encode().chain(self.public.mask.encode()).collect()
    }

    /// Asks for entry `index` of a table of `len`, in [`query_bytes`](crate::query_bytes) bytes.
    pub fn query(&self, len: usize, index: usize) -> Result<Vec<u8>, Error> {
        query::encrypt(&self.secret, len, index)
    }

    /// The entry that `answer` holds. This never waits for OpenFHE.
    ///
    /// Any bytes of the right length decrypt to something below [`MAX_LEN`](crate::MAX_LEN), so the
    /// caller checks the entry against the length of its table.
    pub fn decrypt(&self, answer: &[u8]) -> Result<u32, Error> {
        answer::phase(answer, &self.reversed).map(answer::entry)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretKey").finish_non_exhaustive()
    }
}

/// What the provider re-randomises its answers with.
pub struct PublicKey(pub(crate) Zero);

impl PublicKey {
    /// Reads what [`SecretKey::public_key`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        check_size("public key", bytes.len(), PUBLIC_KEY_BYTES)?;
        let (polys, _) = bytes.as_chunks();
        let decode = |packed| Poly::decode(packed).ok_or(Error::Range("a public key's residue"));
        Ok(Self(Zero { body: decode(&polys[0])?, mask: decode(&polys[1])? }))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublicKey").finish_non_exhaustive()
    }
}
