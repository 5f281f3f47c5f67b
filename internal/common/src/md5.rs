//! MD5, for one stream or for up to four at once.
//!
//! Each of its steps needs the one before, which leaves most of a core idle. So the steps of four streams, taken in
//! turn, cost a third more than those of one. Vector instructions cost twice as much, and gain only from six streams on.

const BLOCK_BYTES: usize = 64;

/// RFC 1321 makes these from the sine.
const ADDED: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501, 0x698098d8,
    0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821, 0xf61e2562, 0xc040b340,
    0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8, 0x21e1cde6, 0xc33707d6, 0xf4d50d87,
    0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a, 0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c,
    0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70, 0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039,
    0xe6db99e5, 0x1fa27cf8, 0xc4ac5665, 0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92,
    0xffeff47d, 0x85845dd1, 0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb,
    0xeb86d391,
];
const ROTATIONS: [[u32; 4]; 4] = [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];

type Block = [u8; BLOCK_BYTES];

#[inline(always)]
fn step<const I: usize>([a, b, c, d]: [u32; 4], block: &Block) -> [u32; 4] {
    let word = u32::from_le_bytes(block.as_chunks().0[[I, 5 * I + 1, 3 * I + 5, 7 * I][I / 16] % 16]);
    // `b` is the last to be ready, so as little as can be waits for it.
    let early = a.wrapping_add(word).wrapping_add(ADDED[I]);
    let sum = match I / 16 {
        0 => early.wrapping_add(d ^ (b & (c ^ d))),
        1 => early.wrapping_add(c & !d).wrapping_add(b & d),
        2 => early.wrapping_add(b ^ (c ^ d)),
        _ => early.wrapping_add(c ^ (b | !d)),
    };
    [d, b.wrapping_add(sum.rotate_left(ROTATIONS[I / 16][I % 4])), b, c]
}

#[inline(always)]
fn compress<const N: usize>(before: [[u32; 4]; N], blocks: [&Block; N]) -> [[u32; 4]; N] {
    let mut now = before;
    macro_rules! steps {
        ($($index:literal)*) => {$(for lane in 0..N { now[lane] = step::<$index>(now[lane], blocks[lane]) })*};
    }
    steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
    steps!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
    std::array::from_fn(|lane| std::array::from_fn(|word| before[lane][word].wrapping_add(now[lane][word])))
}

#[derive(Clone, Copy)]
pub struct Md5 {
    state: [u32; 4],
    length: u64,
    /// The start of a block that is not yet complete.
    partial: Block,
}

impl Default for Md5 {
    fn default() -> Self {
        Self { state: [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476], length: 0, partial: [0; BLOCK_BYTES] }
    }
}

impl Md5 {
    /// More streams than this are no cheaper.
    pub const LANES: usize = 4;

    pub fn update(&mut self, bytes: &[u8]) {
        let (blocks, rest) = self.complete_block(bytes).as_chunks();
        self.state = blocks.iter().fold([self.state], |state, block| compress(state, [block]))[0];
        self.partial[..rest.len()].copy_from_slice(rest);
        self.length += (blocks.len() * BLOCK_BYTES + rest.len()) as u64;
    }

    /// As [`Self::update`] on each. It is quickest if all have the same length.
    pub fn update_each(streams: &mut [(&mut Self, &[u8])]) {
        for streams in streams.chunks_mut(Self::LANES) {
            match streams.len() {
                4 => Self::update_blocks::<4>(streams),
                3 => Self::update_blocks::<3>(streams),
                2 => Self::update_blocks::<2>(streams),
                _ => {}
            }
            streams.iter_mut().for_each(|(hash, rest)| hash.update(rest));
        }
    }

    /// Takes as many blocks from each as all of them have.
    fn update_blocks<const N: usize>(streams: &mut [(&mut Self, &[u8])]) {
        let blocks: [&[Block]; N] = std::array::from_fn(|lane| {
            let (hash, bytes) = &mut streams[lane];
            *bytes = hash.complete_block(bytes);
            bytes.as_chunks().0
        });
        let count = blocks.iter().map(|own| own.len()).min().unwrap_or(0);
        let states = (0..count).fold(std::array::from_fn(|lane| streams[lane].0.state), |states, index| {
            compress(states, blocks.map(|own| &own[index]))
        });
        for ((hash, bytes), state) in streams.iter_mut().zip(states) {
            (hash.state, *bytes) = (state, &bytes[count * BLOCK_BYTES..]);
            hash.length += (count * BLOCK_BYTES) as u64;
        }
    }

    /// Gives the partial block, if there is one, what it lacks. Returns the other bytes.
    fn complete_block<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let held = self.length as usize % BLOCK_BYTES;
        let (taken, rest) = bytes.split_at(bytes.len().min((BLOCK_BYTES - held) % BLOCK_BYTES));
        self.partial[held..held + taken.len()].copy_from_slice(taken);
        self.length += taken.len() as u64;
        if held + taken.len() == BLOCK_BYTES {
            [self.state] = compress([self.state], [&self.partial]);
        }
        rest
    }

    pub fn finish(mut self) -> [u8; 16] {
        let (bits, zeros) =
            (self.length.wrapping_mul(8), (2 * BLOCK_BYTES - 9 - self.length as usize % BLOCK_BYTES) % BLOCK_BYTES);
        [&[0x80], &[0; BLOCK_BYTES][..zeros], &bits.to_le_bytes()].into_iter().for_each(|bytes| self.update(bytes));
        std::array::from_fn(|index| self.state[index / 4].to_le_bytes()[index % 4])
    }
}

#[cfg(test)]
mod tests {
    use ::md5::Digest;
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn any_cutting_of_some_streams_gives_what_another_implementation_does() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..500 {
            let (mut own, mut theirs) = ([Md5::default(); 6], [(); 6].map(|()| ::md5::Md5::new()));
            for _ in 0..round % 5 {
                let pieces =
                    [(); 6].map(|()| Vec::from_iter((0..rng.random_range(0..300)).map(|_| rng.random::<u8>())));
                theirs.iter_mut().zip(&pieces).for_each(|(hash, piece)| hash.update(piece));
                let mut streams = Vec::from_iter(own.iter_mut().zip(pieces.iter().map(Vec::as_slice)));
                let (some, others) = streams.split_at_mut(rng.random_range(0..6));
                [some, others].into_iter().for_each(Md5::update_each);
            }
            assert_eq!(own.map(Md5::finish), theirs.map(|hash| <[u8; 16]>::from(hash.finalize())), "{round}");
        }
    }
}
