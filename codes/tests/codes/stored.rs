//! Stripes of real bytes, converted only from the subsymbols that the recipe reads.

use rand::{Rng, SeedableRng, rngs::StdRng};
use restripe_codes::*;

pub fn scheme(k: usize, r: usize) -> Scheme {
    Scheme::new(k, r).unwrap()
}

/// The code written at k+r with these parity counts planned.
pub fn written(k: usize, r: usize, planned: &[usize]) -> Code {
    Plan::new(scheme(k, r), &planned.iter().map(|&r| scheme(k, r)).collect::<Vec<_>>()).unwrap().code()
}

#[derive(Clone)]
pub struct Stored {
    pub code: Code,
    pub shards: Vec<Vec<u8>>,
    pub missing: Vec<usize>,
}

impl Stored {
    pub fn encode(code: &Code, data: Vec<Vec<u8>>) -> Self {
        let mut parities = code.encoder().apply(|slot| &data[slot.shard], code.alpha());
        // A local parity is only as long as the longest shard of its run.
        for (parity, bytes) in parities.iter_mut().enumerate() {
            *bytes =
                trim(bytes, data[code.scheme().covered_by(parity)].iter().map(Vec::len).max().unwrap(), code.alpha());
        }
        Self { code: code.clone(), shards: [data, parities].concat(), missing: Vec::new() }
    }

    pub fn random(code: &Code, subsymbol_bytes: usize, rng: &mut StdRng) -> Self {
        let shard = |_| (0..code.alpha() * subsymbol_bytes).map(|_| rng.random()).collect();
        Self::encode(code, (0..code.k()).map(shard).collect())
    }

    pub fn survives(&self, lost: &[usize]) -> bool {
        let alpha = self.code.alpha();
        let wanted: Vec<_> = lost.iter().map(|&shard| Selection::whole(Slot { stripe: 0, shard }, alpha)).collect();
        let Ok(recipe) = self.code.decoder(&wanted, lost) else { return false };
        let rebuilt = recipe.apply(|slot| &self.shards[slot.shard], alpha);
        recipe.reads().iter().all(|read| !lost.contains(&read.slot.shard))
            && lost
                .iter()
                .zip(rebuilt)
                .all(|(&shard, bytes)| trim(&bytes, self.shards[shard].len(), alpha) == self.shards[shard])
    }

    /// Tries every loss of as many shards as it must survive, unless there are more than `budget`. Returns how many.
    pub fn assert_tolerance(&self, budget: usize) -> usize {
        let (n, count) = (self.shards.len(), self.code.scheme().tolerance());
        if (0..count).fold(1.0, |patterns, i| patterns * (n - i) as f64 / (i + 1) as f64) > budget as f64 {
            return 0;
        }
        let check =
            |lost: &Vec<usize>| assert!(self.survives(lost), "{} loses data without {lost:?}", self.code.scheme());
        losses(n, count).inspect(check).count()
    }
}

/// Every choice of `count` shards of n.
pub fn losses(n: usize, count: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors(Some(Vec::from_iter(0..count)), move |lost| {
        let place = (0..count).rfind(|&place| lost[place] < n - count + place)?;
        Some(lost[..place].iter().copied().chain(lost[place] + 1..lost[place] + 1 + count - place).collect())
    })
}

/// Cuts each subsymbol of a shard down to its stored length. What is cut must be zeros.
fn trim(shard: &[u8], length: usize, alpha: usize) -> Vec<u8> {
    let subsymbols = shard.chunks(shard.len() / alpha).map(|subsymbol| subsymbol.split_at(length / alpha));
    subsymbols
        .flat_map(|(kept, cut)| cut.iter().all(|&byte| byte == 0).then_some(kept).expect("zeros"))
        .copied()
        .collect()
}

pub struct Outcome {
    pub stripes: Vec<Stored>,
    pub read: Shards,
    pub written: Shards,
    pub traffic_bytes: usize,
}

impl Outcome {
    pub fn traffic(&self) -> Shards {
        self.read + self.written
    }
}

/// Converts, and checks every new shard against a fresh encoding and its fingerprints.
pub fn run(old: &[Stored], to: Scheme, method: Method) -> Outcome {
    let alpha = old[0].code.alpha();
    let describe = |stripe: &Stored| {
        let lengths = stripe.shards[..stripe.code.k()].iter().map(|shard| shard.len() as u64).collect();
        Stripe::whole(stripe.code.clone()).with_lengths(lengths).without(stripe.missing.clone())
    };
    let members = regroup(&old.iter().map(|stripe| stripe.code.k()).collect::<Vec<_>>(), to.k());
    let conversion = convert_to(&old.iter().map(describe).collect::<Vec<_>>(), &members, to, method).unwrap();
    let shard = |slot: Slot| &old[slot.stripe].shards[slot.shard];

    let mut made = std::collections::BTreeMap::new();
    let mut traffic_bytes = 0;
    for part in conversion.recipe.parts() {
        for read in part.reads() {
            assert!(!old[read.slot.stripe].missing.contains(&read.slot.shard));
            traffic_bytes += shard(read.slot).len() / alpha * read.subsymbols.len();
        }
        made.extend(part.writes().iter().map(|write| write.slot).zip(part.apply(shard, alpha)));
    }
    let mut stripes = Vec::new();
    for (index, new) in conversion.stripes.iter().enumerate() {
        assert_eq!(Code::from_bytes(&new.code.to_bytes()).as_ref(), Ok(&new.code));
        let expected = Stored::encode(&new.code, new.members.iter().map(|&slot| shard(slot).clone()).collect());
        for (place, bytes) in expected.shards.iter().enumerate() {
            if let Some(output) = made.get(&Slot { stripe: index, shard: place }) {
                assert_eq!(&trim(output, bytes.len(), alpha), bytes);
                traffic_bytes += bytes.len();
            } else {
                let parity = || new.kept_parities[place - new.code.k()].unwrap();
                let kept = new.members.get(place).copied().unwrap_or_else(parity);
                assert!(shard(kept) == bytes && !old[kept.stripe].missing.contains(&kept.shard));
            }
        }
        let of_shard = |bytes: &Vec<u8>| bytes.chunks(bytes.len() / alpha).map(Fingerprint::of).collect();
        let fingerprints: Vec<Vec<Fingerprint>> = expected.shards.iter().map(of_shard).collect();
        let data: Vec<&[Fingerprint]> = fingerprints.iter().map(Vec::as_slice).take(new.code.k()).collect();
        assert!((0..new.code.r()).all(|j| new.code.parity_fingerprints(j, &data) == fingerprints[new.code.k() + j]));
        stripes.push(expected);
    }
    let shards = |subsymbols: usize| Shards::new(subsymbols as u64, alpha as u64);
    let (read, written) = (shards(conversion.recipe.input_count()), shards(conversion.recipe.rows().len()));
    Outcome { stripes, read, written, traffic_bytes }
}

/// Converts the fewest stripes of this code that fill whole new ones.
pub fn step(code: &Code, to: Scheme) -> Outcome {
    let mut rng = StdRng::seed_from_u64(7);
    let count = (1..).find(|count| (count * code.k()).is_multiple_of(to.k())).unwrap();
    run(&(0..count).map(|_| Stored::random(code, 3, &mut rng)).collect::<Vec<_>>(), to, Method::Optimal)
}
